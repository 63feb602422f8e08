"""The entry point: parsing, and turning users' mistakes into messages."""

import argparse
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from gee_jax._cli import methods, search, selftest, solve
from gee_jax._version import __version__

INTERRUPTED = 128 + signal.SIGINT
_EXIT_CODES = """exit status: 0 success; 1 a trajectory failed, a claim is false, no method was
found or a self-test failed; 2 a mistake in the input; 130 interrupted"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gee-jax", description="Solve ODEs with their global error.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=f"gee-jax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (solve, methods, search, selftest):
        module.add_commands(commands)
    return parser


def _negatives_as_values(arguments: Sequence[str]) -> list[str]:
    """argparse takes "-1,2" and "-1e-3" for options, but not after a space."""
    return [f" {a}" if re.match(r"-\.?\d", a) else a for a in arguments]


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"gee-jax: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    options = _parser().parse_args(
        _negatives_as_values(sys.argv[1:] if arguments is None else arguments)
    )
    try:
        with ExitStack() as stack, warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if threading.current_thread() is threading.main_thread():
                # So that `kill` also removes a partly written file.
                previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
                stack.callback(signal.signal, signal.SIGTERM, previous)
            status = options.run(options)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("gee-jax: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, IndexError, OSError, MemoryError, ImportError) as error:
        print(f"gee-jax: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return 2
