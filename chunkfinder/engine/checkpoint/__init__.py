"""Finished work on disk, and the keys by which it is found again."""
