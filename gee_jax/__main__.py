"""`python -m gee_jax` is the `gee-jax` command."""

from gee_jax._cli.process import run

run()
