"""From the prepared cube to run-length objects: find, link, merge, grow and reject."""
