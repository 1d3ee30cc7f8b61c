"""Flagging, baselines, continuum and noise maps."""
