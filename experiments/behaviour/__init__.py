"""Shows whether a change to the solver has changed any result."""
