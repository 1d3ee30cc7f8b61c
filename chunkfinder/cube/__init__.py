"""What a header says: axes, coordinates, beams and units."""
