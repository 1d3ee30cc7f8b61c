"""Find and measure sources in spectral-line cubes far larger than memory."""
