"""Exact quantiles and the detection threshold."""
