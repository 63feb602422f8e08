"""What is read from the traced program of a user's function. Nothing here solves an equation."""
