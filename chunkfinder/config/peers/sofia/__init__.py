"""SoFiA 2 parameter files, of versions 2.3 to 2.8."""
