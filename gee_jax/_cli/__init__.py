"""The `gee-jax` command."""
