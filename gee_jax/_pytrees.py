"""`jax.tree.structure` under a return type that type checkers can resolve."""

from collections.abc import Callable
from typing import Any

import jax

structure_of: Callable[[Any], Any] = jax.tree.structure
