"""Simulated noise and galaxies."""
