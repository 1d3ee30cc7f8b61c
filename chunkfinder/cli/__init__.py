"""Commands, the progress display and exit codes."""
