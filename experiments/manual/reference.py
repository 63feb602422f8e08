"""docs/reference.md, from the docstrings of the public names."""

import inspect
import re
from typing import Any

import gee_jax as gee
from gee_jax._status import message
from gee_jax._text import table

MODULES = (gee, gee.plot, gee.problems, gee.search, gee.strategies)
_HEAD = """# Reference

<!-- Generated from the docstrings by `make manual`. -->

These names are public and stay. Modules that start with an underscore are private. In the algebra
of methods, ε is the estimate `errors`, and the *companion* ỹ is the [second solution](methods.md)
from which it comes. A *pass* is one solve over the whole span.
"""
# What most readers look for comes first.
_FIRST = """solve solve_batch solve_ivp GlobalTol LocalTol FixedStep Grid Event SteadyState Impulses
Solution Crossings EventResult Stats Status Code SolveError SolveWarning grad_with_error
GradientEstimate"""
_SECTION = re.compile(r"^(Args|Attributes|Raises|Example):\n((?:(?:    .*)?(?:\n|\Z))+)", re.M)
_ENTRY = re.compile(r"^([\w, ]+): (.*(?:\n    .*)*)", re.M)
_HEADINGS = {"Args": "argument", "Attributes": "attribute", "Raises": "raises"}
# What only the solver calls.
_INTERNAL = frozenset(["as_event", "last"])
_WIDTH = 96


def entries(doc: str) -> dict[str, list[tuple[list[str], str]]]:
    """For each section of a docstring, the names of each entry and their description."""
    return {
        title: [
            (names.split(", "), " ".join(text.split()))
            for names, text in _ENTRY.findall(inspect.cleandoc("\n" + body))
        ]
        for title, body in _SECTION.findall(doc)
    }


def parameters(item: Any) -> list[inspect.Parameter]:
    """Those that a caller gives."""
    if item is gee.Code or (inspect.isclass(item) and "__init__" not in _defined_by_us(item)):
        return []
    return [p for p in inspect.signature(item).parameters.values() if p.name != "self"]


def _defined_by_us(cls: type) -> dict[str, Any]:
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("gee_jax")]
    found = {name: member for base in ours for name, member in vars(base).items()}
    return found | ({"__init__": None} if hasattr(cls, "_fields") else {})


def _signature(name: str, item: Any) -> str:
    bare = [p.replace(annotation=p.empty) for p in parameters(item)]
    text = str(inspect.Signature(bare)).replace("<factory>", "{}").replace("'", '"')
    lines = [f"    {name}"]
    for i, part in enumerate(text.split(", ")):
        if len(lines[-1]) + len(part) > _WIDTH:
            lines[-1:] = [lines[-1] + ",", " " * 8 + part]
        else:
            lines[-1] += ", " * bool(i) + part
    return "\n".join(lines)


def _markdown(doc: str) -> str:
    def section(match: re.Match[str]) -> str:
        if match[1] == "Example":
            return f"Example:\n\n{match[2]}\n"
        rows = [
            [", ".join(f"`{name}`" for name in names), text.replace("|", r"\|")]
            for names, text in entries(match[0])[match[1]]
        ]
        return table([_HEADINGS[match[1]], "meaning"], rows, markdown=True) + "\n\n"

    return _SECTION.sub(section, doc).strip()


def _members(name: str, cls: type) -> list[str]:
    found = []
    for key, member in _defined_by_us(cls).items():
        function = getattr(member, "fget", getattr(member, "func", member))
        if key[0] != "_" and key not in _INTERNAL and inspect.isfunction(function):
            call = f"({', '.join(p.name for p in parameters(function))})" * (function is member)
            found.append(f"`{name}.{key}{call}`: {_markdown(inspect.getdoc(function) or '')}")
    return found


def _entry(name: str, item: Any) -> list[str]:
    if isinstance(item, tuple):
        return [f"### `{name}`", "The problems " + ", ".join(f"`{p.name}`" for p in item) + "."]
    if not callable(item):
        return [f"### `{name}`", "The release." if name == "__version__" else f'`"{item}"`']
    called = parameters(item) or inspect.isfunction(item)
    return [
        f"### `{name}`",
        *([_signature(name, item)] if called else []),
        _markdown(inspect.getdoc(item) or ""),
        *(_members(name, item) if inspect.isclass(item) and item is not gee.Code else []),
    ]


def reference() -> str:
    """The whole page."""
    parts, first = [_HEAD.strip()], _FIRST.split()
    for module in MODULES:
        parts += [f"## `{module.__name__}`", inspect.getdoc(module) or ""]
        names = sorted(module.__all__, key=lambda n: first.index(n) if n in first else len(first))
        for name in names:
            parts += _entry(name, getattr(module, name))
    codes = [[int(code), f"`{code.name}`", message(code)] for code in gee.Code]
    parts += ["## Status codes", table(["code", "name", "message"], codes, markdown=True)]
    return "\n\n".join(parts) + "\n"
