"""Ctrl-C for XLA's loops on a CPU, which would otherwise run to their end."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gee_jax._arrays import Array, Arrays, Shape
from gee_jax._backends.choice import meaning_of_auto, runtime_starts
from gee_jax._backends.kernel import runtime

Check = Callable[[Array], Array]
# Where a check stands in relation to the loop. See `check_stops` in runtime.ll.
_BEFORE, _WITHIN, _AFTER = np.arange(3, dtype=np.int32)


def interruptible(run: Callable[[Check | None, Arrays], Arrays], x: Arrays) -> Arrays:
    """`run(checked, x)`, where `checked` passes a loop's condition on unless it is to stop.

    The results of a run that was stopped are NaN, or -1, as a kernel's are.
    """
    if meaning_of_auto() == "xla" or not runtime_starts():
        return run(None, x)
    check = jax.ffi.ffi_call(runtime.CHECK_CALL, [Shape((), jnp.int32), Shape((), bool)])
    # Reading the inputs and the results puts the first and the last check in their places.
    seen, _ = check(_BEFORE, x[0][0], True)
    results = run(lambda going: check(_WITHIN, seen, going)[1], x)
    firsts = jnp.concatenate([a.ravel()[:1].real.astype(jnp.float32) for a in results])
    _, whole = check(_AFTER, seen, ((firsts == firsts) | (firsts != firsts)).all())
    return [jnp.where(whole, a, -1 if a.dtype.kind == "i" else jnp.nan) for a in results]
