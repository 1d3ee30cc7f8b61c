"""The files that a SoFiA parameter file asks for, in that program's layouts."""
