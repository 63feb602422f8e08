"""The two ways in which the kernel back end declines: by design, and because something broke."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

COMPILER_FAILURE = "a program on which its compiler fails"


class Unsupported(ValueError):
    """The kernel cannot serve this solve. The message names what is in the way."""


class Broken(Unsupported):
    """The kernel should serve, but it cannot start on this system, or its compiler has failed."""


@contextmanager
def declining(what: str) -> Iterator[None]:
    """Within this, any other error becomes `Broken`, so that XLA can take over."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:
        raise Broken(f"{what} ({type(error).__name__}: {error!s:.300})") from error


def warn_if_broken(obstacle: Unsupported) -> None:
    """Say once for each cause that XLA takes over, unless it does so by design."""
    if isinstance(obstacle, Broken):
        _warn(str(obstacle))


@cache
def _warn(cause: str) -> None:
    warnings.warn(
        f"gee-jax uses XLA alone, since its native kernel cannot serve {cause}. The results are "
        "the same, but may take longer. Set GEE_JAX_BACKEND=xla to choose that without a warning.",
        RuntimeWarning,
        stacklevel=2,
    )
