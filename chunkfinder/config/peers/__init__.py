"""Readers of other source finders' parameter files."""
