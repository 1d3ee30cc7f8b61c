"""Signs that a source was not caught whole: flux outside its mask, and pieces beside it."""
