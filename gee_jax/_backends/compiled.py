"""`jax.jit` for functions of a static description, with a limit on how many stay compiled."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial, update_wrapper
from typing import Any

import jax

# Each of XLA's programs holds up to a few hundred memory mappings, and Linux allows a process
# 65,530 in all. JAX alone would keep thousands of programs.
KEPT = 64


@lru_cache(maxsize=KEPT)
def jit_for(function: Callable[..., Any], static: Hashable) -> Any:
    """`function(static, ...)`, jitted. JAX frees its programs once it drops out of this cache."""
    return jax.jit(update_wrapper(partial(function, static), function, ["__name__"], []))
