"""Exact quantiles, the false discovery rate, and noise estimators."""
