"""The trajectories to solve: the model's defaults, with `--param`, `--cases` and `--sweep`."""

import argparse
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gee_jax._cli.tables.arrays import read_arrays
from gee_jax._cli.tables.columns import (
    LABEL,
    Column,
    component_of,
    meaning_of,
    unknown,
    unknown_column,
)
from gee_jax._cli.tables.sheet import columns_of
from gee_jax._cli.tables.text import read_delimited
from gee_jax._cli.tables.workbook import read_workbook
from gee_jax._methods.numbers import exact
from gee_jax.problems._model_file import Model

MAX_TRAJECTORIES = 100_000_000
_WORKBOOKS = (".xlsx", ".xlsm")


class Cases(NamedTuple):
    """`columns` holds all that differs between trajectories, by its meaning.

    `listed` is true if they come from a file.
    """

    size: int
    t_span: tuple[Any, Any]
    y0: np.ndarray
    args: dict[str, Any]
    columns: dict[str, np.ndarray]
    listed: bool = False

    @property
    def in_axes(self) -> dict[str, Any]:
        """The batch axes of the rest."""
        args = {name: 0 if name in self.columns else None for name in self.args}
        span = tuple(0 if np.ndim(end) else None for end in self.t_span)
        return {"y0": 0, "args": args, "t_span": span}


def _number(text: str, where: str) -> float:
    return float(exact(text, where))


def _assignment(text: str, option: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{option} is {text!r}. Write it as NAME=VALUE.")
    return name, value


def _swept(text: str) -> Column:
    name, values = _assignment(text, "--sweep")
    where, parts = f"--sweep {name}", values.split(":")
    if len(parts) == 1:
        return Column(name, "--sweep", np.array([_number(x, where) for x in values.split(",")]))
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ValueError(
            f"--sweep is {text!r}. Write NAME=A:B:COUNT, NAME=A:B:COUNT:log or NAME=A,B,C."
        )
    first, last, count = (_number(part, where) for part in parts[:3])
    if count % 1 or not 1 <= count <= MAX_TRAJECTORIES:
        raise ValueError(f"{where} has the count {parts[2]}. Give 1 to {MAX_TRAJECTORIES:,}.")
    if parts[3:] and not first * last > 0:
        raise ValueError(f"{where} runs from {first} to {last}. With log, give ends of one sign.")
    spaced = np.geomspace if parts[3:] else np.linspace
    return Column(name, "--sweep", spaced(first, last, int(count)))


def _from_file(options: argparse.Namespace, model: Model, y0: np.ndarray | None) -> list[Column]:
    path, title, ignored = (
        options.cases,
        vars(options).get("sheet"),
        vars(options).get("ignore", []),
    )
    parameters, suffix = model.parameters(y0), Path(path).suffix.lower()
    size = None if y0 is None else y0.size
    try:
        if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
            raise ValueError(f"{suffix} files are not read. Save the sheet as .xlsx or CSV.")
        if title is not None and suffix not in _WORKBOOKS:
            raise ValueError(f"--sheet is {title!r:.60}, but only a workbook has sheets. Drop it.")
        if suffix in (".npy", ".npz"):
            columns = read_arrays(path, size, parameters, ignored)
        else:
            if suffix in _WORKBOOKS:
                sheet = read_workbook(path, parameters, title)
            else:
                sheet = read_delimited(path, parameters)
            columns = columns_of(path, sheet, parameters, size, ignored)
        lengths = {column.heading: len(column.values) for column in columns}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"the lengths differ: {lengths}. Give one value for each trajectory.")
        if not any(lengths.values()):
            raise ValueError("there are no cases. Add a row for each trajectory.")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return [column._replace(place=f"{path}: {column.place}") for column in columns]


def _product(tables: list[list[Column]]) -> tuple[int, list[Column]]:
    """Every combination of one row from each table."""
    shape = [len(table[0].values) for table in tables]
    size = math.prod(shape)
    if size > MAX_TRAJECTORIES:
        raise ValueError(f"there are {size:,} trajectories. Sweep at most {MAX_TRAJECTORIES:,}.")
    rows = np.unravel_index(np.arange(size), shape) if tables else ()
    return size, [c._replace(values=c.values[i]) for table, i in zip(tables, rows) for c in table]


def _by_meaning(columns: list[Column], parameters: list[str]) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for heading, place, values in columns:
        meaning = meaning_of(heading, parameters)
        if meaning is None:
            complaint = unknown if place in ("--sweep", "--param") else unknown_column
            raise ValueError(f"{place}: {complaint(heading, parameters)}")
        if meaning in found:
            raise ValueError(f"{place}: {meaning} is given twice. Keep one.")
        if meaning != LABEL and values.dtype.kind not in "biufc":
            raise ValueError(f"{place} has dtype {values.dtype}. Give numbers.")
        found[meaning] = _labels(values) if meaning == LABEL else values.astype(_float_type(values))
    return found


def _labels(values: np.ndarray) -> np.ndarray:
    """Python's strings. An id stored as the float 17.0 is "17"."""
    if values.dtype == object:
        return values
    texts = values.astype(str)
    if values.dtype.kind == "f":
        texts = np.array([text.removesuffix(".0") for text in texts.flat]).reshape(texts.shape)
    return texts.astype(object)


def _float_type(values: np.ndarray) -> type:
    return complex if values.dtype.kind == "c" else float


def _default_y0(model: Model, text: list[str] | None) -> np.ndarray | None:
    if text:
        return np.array([_number(x, "--y0") for part in text for x in part.split(",") if x.strip()])
    if model.y0 is None:
        return None
    y0 = np.asarray(model.y0)
    if y0.dtype.kind not in "iufc":
        raise ValueError(f"y0 in {model.path} is {model.y0!r:.60}. Give an array of numbers.")
    return y0.astype(_float_type(y0))


def _initial_states(default: np.ndarray, columns: dict[str, np.ndarray], size: int) -> np.ndarray:
    given = {i: columns[name] for name in columns if name == f"y0[{(i := component_of(name))}]"}
    states = np.tile(default.ravel(), (size, 1)).astype(np.result_type(default, *given.values()))
    for index, values in given.items():
        if index is None or index >= default.size:
            raise ValueError(
                f"there is no y0[{index}]: y0 has {default.size} components. Count from 0."
            )
        states[:, index] = values
    return states.reshape(size, *default.shape)


def gather_cases(model: Model, options: argparse.Namespace) -> Cases:
    """Each row of `--cases` with each value of each `--sweep`."""
    y0 = _default_y0(model, options.y0)
    for option in ("sheet", "ignore"):
        if vars(options).get(option) and not options.cases:
            raise ValueError(f"--{option} applies to a file of cases. Give that with --cases.")
    tables = [_from_file(options, model, y0)] if options.cases else []
    size, varying = _product(tables + [[_swept(text)] for text in options.sweep])
    pairs = [_assignment(text, "--param") for text in options.param]
    fixed = [Column(k, "--param", np.array(_number(v, f"--param {k}"))) for k, v in pairs]
    if y0 is None:
        components = {component_of(column.heading) for column in varying + fixed} - {None}
        if not components or components != set(range(len(components))):
            raise ValueError("y0 is missing or partial. Give --y0, or define y0 in the model.")
        y0 = np.zeros(len(components))
    parameters = model.parameters(y0)
    values = _by_meaning(varying + fixed, parameters)
    default_span: Any = options.t_span or ((0.0, None) if model.t_span is None else model.t_span)
    if np.shape(default_span) != (2,):
        raise ValueError(f"t_span in {model.path} is {default_span!r:.60}. Give the pair (t0, t1).")
    t0, t1 = (
        end if name in parameters else values.get(name, end)
        for name, end in zip(("t0", "t1"), default_span)
    )
    if t1 is None:
        raise ValueError("t_span is missing. Give --t-span T0 T1, or define t_span in the model.")
    args = model.args | {name: values[name] for name in parameters if name in values}
    columns = {name: column for name, column in values.items() if column.ndim}
    return Cases(size, (t0, t1), _initial_states(y0, values, size), args, columns, bool(tables))
