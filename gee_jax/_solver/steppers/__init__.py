"""Steppers: how y and ε cross one interval of time."""
