"""The typed settings, and readers of YAML, Duchamp and SoFiA files."""
