"""Tables as files: one formatter, and the ECSV, CSV, VOTable and FITS writers around it."""
