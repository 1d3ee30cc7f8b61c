"""Smoothing and wavelets: a cube in, a cube out."""
