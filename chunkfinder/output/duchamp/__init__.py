"""The files that a Duchamp parameter file asks for, in that program's layouts."""
