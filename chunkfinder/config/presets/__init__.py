"""Named sets of settings that ship with the package."""
