"""The sections of the settings, and the kinds of value that they take."""
