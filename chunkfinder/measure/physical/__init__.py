"""The columns that a paper quotes: velocities, masses, sizes, optical depths and errors."""
