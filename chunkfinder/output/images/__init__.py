"""FITS images, written piecewise by the workers: masks, cubes, moment maps and cubelets."""
