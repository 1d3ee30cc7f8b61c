"""The matched finder: a bank of galaxy-shaped filters, each judged by its own noise."""
