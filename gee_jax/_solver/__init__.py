"""The mathematics of a solve, written once, in JAX, for one trajectory.

docs/architecture.md has the glossary.
"""
