"""Lazy cubes and their arithmetic."""
