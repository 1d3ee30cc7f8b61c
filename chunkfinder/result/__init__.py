"""What `find` and `open_result` return, and how a notebook shows it."""
