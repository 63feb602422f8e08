"""The mathematics of a solve, written once, in JAX, for one trajectory.

Start reading at `loop.py`. docs/architecture.md has a map of the other modules, and a glossary.
"""
