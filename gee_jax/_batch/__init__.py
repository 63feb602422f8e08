"""Batches: over the cores of a CPU, over devices, and in chunks."""
