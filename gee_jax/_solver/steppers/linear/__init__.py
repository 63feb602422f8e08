"""The linear systems of a stiff step: their zeros, their entries, and their solution."""
