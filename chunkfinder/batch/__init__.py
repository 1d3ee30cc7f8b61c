"""One search of each of many cubes, and their joined catalogue."""
