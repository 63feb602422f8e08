"""`--plot FILE`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gee_jax._files import atomic_writer, check_writable

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def check_plot(path: str) -> None:
    """Refuse a plot that could not be written, before the work starts."""
    import gee_jax.plot  # noqa: F401  It names the extra to install.

    if Path(path).suffix[1:].lower() not in _FORMATS:
        raise ValueError(f"--plot is {path}. End the name in one of: .{', .'.join(_FORMATS)}.")
    check_writable(path)


@contextmanager
def figure_file(path: str, panels: int = 1) -> Iterator[Any]:
    """Axes one above the other, which are saved at the end of the block."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 2.5 + 2.5 * panels), layout="constrained")
    yield figure.subplots(panels, sharex=True)
    with atomic_writer(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())
