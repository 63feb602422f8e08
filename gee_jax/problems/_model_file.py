"""A model by name: a built-in problem, or a function in the user's file."""

import dataclasses
import inspect
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gee_jax._files import read_text, suggestion
from gee_jax.problems import get_problem

_MAX_BYTES = 1 << 24


@dataclasses.dataclass(frozen=True)
class Model:
    """A right-hand side with its defaults. `path` is the user's file, if it comes from one."""

    f: Any
    t_span: Any
    y0: Any
    args: dict[str, Any]
    path: str | None = None
    events: Any = None
    impulses: Any = None

    def parameters(self, y0: np.ndarray | None) -> list[str]:
        """The names in `args`, then any others that its functions look up."""
        recorder = _Recorder(self.args)
        if self.path and y0 is not None:
            # The solve itself reports whatever goes wrong in f.
            with suppress(Exception):
                jax.eval_shape(lambda t, y: self.f(t, y, recorder), 0.0, y0)
            for function in self._others():
                with suppress(Exception):
                    jax.eval_shape(lambda t, y, g=function: g(t, y, recorder), 0.0, y0)
        return list(recorder)

    def _others(self) -> list[Any]:
        """The functions of the events and the impulses, on (t, y, args)."""
        events = self.events if type(self.events) in (list, tuple) else [self.events]
        found = [x for e in events for x in (getattr(e, "function", e), getattr(e, "reset", None))]
        return [*found, lambda *given: self.impulses.function(*given, 0)]


class _Recorder(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, 1.0) if isinstance(name, str) else 1.0

    def get(self, name: str, default: Any = None) -> Any:
        return self.setdefault(name, default)


@contextmanager
def blaming(path: str | None) -> Iterator[None]:
    """Turn any failure inside the user's file into a message with its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == path]
        if isinstance(error, SyntaxError):
            lines.append(error.lineno)
        if not lines:
            raise
        problem = f"{type(error).__name__}: {error}"
        if isinstance(error, KeyError):
            problem += ". args is a dict of named parameters: give each with --param NAME=VALUE."
        raise ValueError(f"{path}, line {lines[-1]}: {problem}") from None


def _taking_args(f: Any) -> Any:
    """Serve SciPy's f(t, y) and f(t, y, g, drag) too, whose parameters are passed by name."""
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return f
    kinds = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    named = [p for p in list(signature.parameters.values())[2:] if p.kind in kinds]

    def by_name(t: Any, y: Any, args: dict[str, Any]) -> Any:
        given = {
            p.name: args[p.name] if p.default is p.empty else args.get(p.name, p.default)
            for p in named
        }
        return f(t, y, **given)

    def either(t: Any, y: Any, args: dict[str, Any]) -> Any:
        # Only its arithmetic tells f(t, y, k) from f(t, y, args).
        try:
            return f(t, y, args)
        except TypeError as error:
            if not named or f"{type(args).__name__}'" not in str(error):
                raise
        return by_name(t, y, args)

    try:
        signature.bind("t", "y", "args")
    except TypeError:
        return by_name
    return by_name if named and isinstance(named[0].default, int | float) else either


def load_model(name: str) -> Model:
    """Read "lorenz", "model.py:f" or "model.py"."""
    path, _, function = (name, "", "f") if name.endswith(".py") else name.rpartition(":")
    if not path:
        problem = get_problem(name)
        return Model(problem.f, problem.t_span, problem.y0, dict(problem.args or {}))
    if not path.endswith(".py"):
        raise ValueError(f"the model is {name}. Name a Python file and a function: model.py:f.")
    source, module = read_text(path, _MAX_BYTES), types.ModuleType("gee_jax_model")
    module.__file__, sys.modules[module.__name__] = path, module
    # As when Python runs a script, the file may import its neighbours.
    sys.path.insert(0, str(Path(path).resolve().parent))
    with blaming(path):
        exec(compile(source, path, "exec"), vars(module))
    names = vars(module)
    if not callable(names.get(function)):
        functions = [key for key, value in names.items() if callable(value)]
        raise ValueError(f"{path} has no function {function!r}. {suggestion(function, functions)}")
    args = {} if names.get("args") is None else names["args"]
    if not isinstance(args, Mapping) or not all(isinstance(key, str) for key in args):
        raise ValueError(f'args in {path} is {args!r:.60}. Give a dict such as {{"k": 1.0}}.')
    return Model(
        _taking_args(names[function]),
        names.get("t_span"),
        names.get("y0"),
        dict(args),
        path,
        *map(names.get, ("events", "impulses")),
    )
