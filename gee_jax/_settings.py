"""JAX's settings: those under which users' functions are traced, and carrying them to a thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

_CHECK_INDICES = "jax_check_static_indices"


def is_eager() -> bool:
    """Whether no transformation, such as `jit` or `grad`, is recording."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


class _IndexChecks:
    """JAX has this setting only for the whole process, so the last thread out restores it."""

    def __init__(self) -> None:
        self._lock, self._inside, self._users = threading.Lock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._users = getattr(jax.config, _CHECK_INDICES)
                jax.config.update(_CHECK_INDICES, True)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                jax.config.update(_CHECK_INDICES, self._users)


_index_checks = _IndexChecks()


@contextmanager
def careful_tracing() -> Iterator[None]:
    """An index past an array raises, and matrix products keep all digits unless the user chose.

    An accelerator would otherwise round their operands to 8 or 11 bits, which ε cannot see.
    """
    precision = jax.default_matmul_precision.value or "highest"
    with _index_checks, jax.default_matmul_precision(precision):
        yield


def with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, to run in another thread under the settings that hold here and now."""
    settings = [x for x in vars(jax).values() if callable(x) and hasattr(x, "value")]
    values = [setting.value for setting in settings]

    def in_thread(*arguments: Any) -> Any:
        with ExitStack() as stack:
            for setting, value in zip(settings, values):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*arguments)

    return in_thread
