"""Infrastructure that problems and methods share. Nothing here defines a problem."""
