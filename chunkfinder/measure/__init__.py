"""Positions, fluxes, widths, shapes, flags and reliability."""
