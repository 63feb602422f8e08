"""Runs the code on a page as a reader would. A `text` block holds what the block above prints."""

import io
import re
import runpy
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import jax
from matplotlib import pyplot

from gee_jax._cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)(?: title=\"(\S+)\")?\n(.*?)^```", re.S | re.M)
_NUMBER = re.compile(r"(-?\d[\d,]*(?<!,)(?:\.\d+)?(?:e[+-]?\d+)?)")
_TIMING = re.compile(r"[\d.]+ s, compiling")
# Another JAX or processor rounds differently, and so takes slightly different steps. That moves a
# value in its last digits, a count by a little, and an error, written with an exponent, by more.
_LAST_DIGITS, _COUNTS, _ERRORS = 2.5, 0.05, 0.4


class Output(NamedTuple):
    """`block` is the page's text block, and `names` are the globals of the code above it."""

    block: re.Match[str]
    printed: str
    names: dict[str, Any]


@contextmanager
def _as_jax_starts() -> Iterator[None]:
    defaults = {"jax_enable_x64": False, "jax_numpy_dtype_promotion": "standard"}
    defaults |= {"jax_numpy_rank_promotion": "allow"}
    before = {name: jax.config.values[name] for name in defaults}
    try:
        for name, value in defaults.items():
            jax.config.update(name, value)
        yield
    finally:
        pyplot.close("all")
        for name, value in before.items():
            jax.config.update(name, value)


def _run_line(line: str) -> dict[str, Any]:
    program, *arguments = shlex.split(line, comments=True)
    if program == "gee-jax":
        assert main(arguments) == 0, line
    elif program == "python":
        return runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
    else:
        assert f"{program} {arguments[0]}" in (ROOT / ".ci/run").read_text(), line
    return {}


def run_page(text: str) -> list[Output]:
    """Run its blocks in the current folder. One with a title is a file to write."""
    names: dict[str, Any] = {}
    outputs, printed = [], io.StringIO()
    with _as_jax_starts():
        for block in BLOCK.finditer(text):
            language, title, code = block.groups()
            if language == "text":
                outputs.append(Output(block, printed.getvalue(), dict(names)))
                continue
            with redirect_stdout(printed := io.StringIO()):
                if title:
                    Path(title).write_text(code)
                elif language == "python":
                    exec(compile(code, "the manual", "exec"), names)
                else:
                    assert language == "sh", language
                    for line in code.splitlines():
                        names |= _run_line(line)
    return outputs


def _close(shown: str, printed: str) -> bool:
    a, b = (float(text.replace(",", "")) for text in (shown, printed))
    if "e" in shown:
        return abs(a - b) <= _ERRORS * max(abs(a), abs(b))
    if "." in shown:
        return abs(a - b) <= _LAST_DIGITS * 10.0 ** -len(shown.partition(".")[2])
    return abs(a - b) <= _COUNTS * abs(a)


def agree(shown: str, printed: str) -> bool:
    """Whether the words are the same, and the numbers are but for rounding."""
    a, b = (_NUMBER.split(_TIMING.sub("", text)) for text in (shown, printed))
    words = [["".join(part.split()) for part in parts[::2]] for parts in (a, b)]
    return words[0] == words[1] and all(map(_close, a[1::2], b[1::2]))
