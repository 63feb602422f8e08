"""`--out FILE`: results as `.npz` or CSV."""

import csv
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gee_jax._api.rows import real_columns, result_columns
from gee_jax._api.solution import Solution
from gee_jax._cli.cases import Cases
from gee_jax._cli.tables.cells import is_numeric
from gee_jax._cli.tables.columns import LABEL
from gee_jax._files import atomic_writer, check_writable
from gee_jax._status import Code

FORMAT = "gee-jax results"
VERSION = 1
_ROWS_AT_A_TIME = 1 << 14
_BYTES_AT_A_TIME = 1 << 22
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def check_out(path: str) -> None:
    """Refuse an output that could not be written, before the work starts."""
    if Path(path).suffix.lower() not in (".npz", ".csv"):
        raise ValueError(f"--out is {path}. End the name in .npz or .csv.")
    check_writable(path)


def write_results(path: str, cases: Cases, sols: Solution, method: str) -> None:
    """Write the file atomically."""
    with atomic_writer(path) as file:
        if Path(path).suffix.lower() == ".npz":
            _write_arrays(file, _arrays(cases, sols, method))
            return
        text = io.TextIOWrapper(file, encoding="utf-8-sig", newline="")
        csv.writer(text).writerows(_rows(cases, sols))
        text.detach()


def _write_arrays(file: IO[bytes], arrays: dict[str, Any]) -> None:
    """As `numpy.savez`, but for the labels."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in arrays.items():
            archive.compression = zipfile.ZIP_DEFLATED if name == LABEL else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                if name == LABEL:
                    _write_labels(entry, values)
                else:
                    np.lib.format.write_array(entry, np.asarray(values), allow_pickle=False)


def _write_labels(entry: IO[bytes], labels: np.ndarray) -> None:
    """The format pads each to the longest, so they are padded a few at a time, and compressed."""
    dtype = np.dtype(f"<U{max(1, *map(len, labels))}")
    header = {"descr": dtype.str, "fortran_order": False, "shape": labels.shape}
    np.lib.format.write_array_header_1_0(entry, header)
    count = max(1, _BYTES_AT_A_TIME // dtype.itemsize)
    for start in range(0, len(labels), count):
        entry.write(labels[start : start + count].astype(dtype).tobytes())


def _arrays(cases: Cases, sols: Solution, method: str) -> dict[str, Any]:
    numbers = {name: np.asarray(x) for name, x in cases.args.items() if hasattr(x, "real")}
    return {
        "format": FORMAT,
        "version": VERSION,
        "method": method,
        "t_span": np.stack(np.broadcast_arrays(*cases.t_span), axis=-1).astype(float),
        "y0": cases.y0,
        **{f"args.{name}": x for name, x in numbers.items() if x.dtype != object},
        **({LABEL: cases.columns[LABEL]} if LABEL in cases.columns else {}),
        **{name: getattr(sols, name) for name in ("ts", "ys", "errors", "ok")},
        "status": sols.status.code,
        "t_reached": sols.status.t,
        **{name: getattr(sols.stats, name) for name in ("steps", "rejected", "evals")},
        **_crossings(sols),
    }


def _crossings(sols: Solution) -> dict[str, Any]:
    """Up to the most that any trajectory had."""
    if sols.crossings is None:
        return {}
    fields = dict(vars(sols.crossings))
    count = fields.pop("count")
    return {"crossings.count": count} | {
        f"crossings.{k}": x[:, : count.max()] for k, x in fields.items()
    }


def _as_text(label: str) -> str:
    """Unchanged, so that results join to their cases, unless a spreadsheet would run it."""
    return f"'{label}" if label.startswith(_FORMULA) and not is_numeric(label) else label


def _rows(cases: Cases, sols: Solution) -> Iterator[Any]:
    """The header, then a row for each trajectory and saved time."""
    ts = np.asarray(sols.ts)
    names = np.array([code.name.lower() for code in Code], object)
    columns: dict[str, Any] = {"trajectory": np.arange(cases.size)} | cases.columns
    if LABEL in columns:
        columns[LABEL] = np.array(list(map(_as_text, columns[LABEL])), object)
    table = [(_as_text(name), x[:, None]) for name, x in columns.items()]
    table += result_columns(sols, names[np.asarray(sols.status.code)])
    table.append(("format_version", np.array(VERSION)))
    real = [(name, np.broadcast_to(x, ts.shape)) for name, x in real_columns(table)]
    yield [name for name, _ in real]
    for start in range(0, ts.size, _ROWS_AT_A_TIME):
        yield from zip(*(x.flat[start : start + _ROWS_AT_A_TIME].tolist() for _, x in real))
