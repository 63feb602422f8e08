"""The solver as loops over a batch, compiled by XLA: any f, any size, any device."""
