"""What a run may use, and what it will: memory, cores and disk."""
