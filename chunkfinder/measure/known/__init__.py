"""Lists of known objects: reading them, matching them to sources, and measuring at them."""
