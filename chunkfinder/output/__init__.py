"""Catalogues, masks, regions, cubelets, plots and the report."""
