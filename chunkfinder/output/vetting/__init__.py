"""Marks exported from the report, and the final catalogue and mask that they give."""
