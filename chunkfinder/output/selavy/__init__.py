"""The files that a Selavy parset asks for, beyond those that it shares with Duchamp."""
