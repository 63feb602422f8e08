"""Derivatives of a solve, of any mode and order."""
