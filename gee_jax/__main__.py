"""`python -m gee_jax` is the `gee-jax` command."""

import sys

from gee_jax._cli.main import main

sys.exit(main())
