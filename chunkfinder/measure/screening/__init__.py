"""Which candidates are kept: by sign, signal-to-noise ratio and reliability."""
