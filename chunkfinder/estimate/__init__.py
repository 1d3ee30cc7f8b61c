"""How long a run will take, from a trial on a small piece of the cube."""
