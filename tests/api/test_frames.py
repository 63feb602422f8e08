"""pandas in, pandas out, and single trajectories of a batch."""

import operator
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gee_jax as gee
from tests.helpers import CHEAP, ROOT, decay

RATES = np.array([1.0, 2.0, 3.0])
TIMES = np.array([0.5, 1.0])
EXACT = np.exp(-RATES[:, None] * TIMES)


def column(values, dtype=None):
    """Its index must play no part."""
    return pd.Series(values, index=range(len(values), 0, -1), dtype=dtype)


def sweep(args, f=decay, axes=0, **options):
    options = {"method": CHEAP, "save_at": TIMES} | options
    return gee.solve_batch(f, (0, 1), 1.0, args, in_axes={"args": axes}, **options)


@pytest.fixture(scope="module")
def sols():
    with pytest.warns(gee.SolveWarning) as caught:
        found = sweep(np.array([1, np.nan, 3]))
    assert caught[0].filename == __file__
    return found


@pytest.mark.parametrize("dtype", [float, "Float64", "category"])
def test_a_series_is_an_array(dtype):
    found = sweep(column(RATES, dtype), save_at=column(TIMES, dtype))
    np.testing.assert_allclose(found.ys, EXACT, atol=1e-5)


def test_a_frame_as_args_is_a_dict_of_columns():
    cases = pd.DataFrame({"name": list("abc"), "k": RATES}, index=[7, 5, 6])
    cases["day"] = pd.date_range("2026-03-01", periods=3)
    found = sweep(cases, lambda t, y, row: -row["k"] * y)
    np.testing.assert_allclose(found.ys, EXACT, atol=1e-5)
    with pytest.raises(ValueError, match="two columns named 'name'"):
        sweep(pd.concat([cases, cases], axis=1))


def test_a_shared_table_is_read_by_its_labels_or_as_arrays():
    shared = pd.Series({"half": 0.5, "two": 2.0})
    by_label = sweep((shared, column(2 * RATES)), lambda t, y, a: -a[0].half * a[1] * y, (None, 0))
    as_array = sweep((shared, RATES), lambda t, y, a: -jnp.prod(a[0]) * a[1] * y, (None, 0))
    np.testing.assert_allclose([by_label.ys, as_array.ys], [EXACT] * 2, atol=1e-5)


@pytest.mark.parametrize(
    ("args", "rate"),
    [
        (
            pd.DataFrame({"z": RATES, "a": 0.0}),
            lambda row: row.z + next(iter(row.values())) * row.a,
        ),
        (pd.DataFrame({"z": RATES, "a": 0.0}), lambda row: operator.sub(*row)),
        (pd.DataFrame(np.c_[RATES, 0 * RATES]), lambda row: operator.sub(*row)),
    ],
)
def test_a_row_is_read_by_name_or_in_the_order_of_the_columns(args, rate):
    np.testing.assert_allclose(sweep(args, lambda t, y, row: -rate(row) * y).ys, EXACT, atol=1e-5)


def test_a_row_of_a_mixed_frame_serves_as_args_and_as_y0():
    row = pd.DataFrame({"name": ["a"], "k": [2.0], "y": [3.0]}).iloc[0]
    f = jax.jit(lambda t, y, row: -row["k"] * y)
    sol = gee.solve(f, (0, 1), row[["y"]], row[["k"]], method=CHEAP)
    np.testing.assert_allclose(sol.ys, [[3 * np.exp(-2)]], atol=1e-5)
    with pytest.raises(TypeError, match="f uses NumPy"):
        gee.solve(lambda t, y, row: row.k * np.sin(y), (0, 1), 1.0, row)


def test_a_table_of_doses_is_indexed_by_position():
    doses = pd.DataFrame({"hour": [0.0, 0.5], "mg": [1.0, 2.0]}, index=[1, 0])
    impulses = gee.Impulses(doses.hour, lambda t, y, doses, i: y + doses["mg"][i])
    sol = gee.solve(lambda t, y, _: -y, (0, 1), 0.0, doses, method=CHEAP, impulses=impulses)
    np.testing.assert_allclose(sol.ys, np.exp(-1) + 2 * np.exp(-0.5), atol=1e-5)
    with pytest.warns(UserWarning, match="by label"):
        sol = gee.solve(lambda t, y, k: -k[0] * y, (0, 1), 1.0, doses.mg, method=CHEAP)
    np.testing.assert_allclose(sol.ys, np.exp(-2), atol=1e-5)


def test_every_other_array_may_be_a_table():
    sol = gee.solve(
        decay,
        column([0.0, 1.0]),
        column([1.0, 2.0]),
        1.0,
        method="stiff",
        steps=gee.LocalTol(1e-7, column([1e-7, 1e-8]), stops=pd.Index([0.25])),
        error0=column([0.0, 0.0]),
        mass=pd.DataFrame([[1.0, 0], [0, 2]]),
        impulses=gee.Impulses(column([0.5]), lambda t, y, args, i: 2 * y),
        dense=True,
    )
    expected = 2 * np.array([1, 2]) * np.exp([-0.75, -0.375])
    np.testing.assert_allclose(sol.evaluate(column([0.75])).ys[0], expected, rtol=1e-5)


def test_picking_trajectories(sols):
    assert len(sols) == 3 and [bool(sol.ok) for sol in sols] == [True, False, True]
    assert sols and sols[1] and sols[:0] and len(sols[:0]) == len(sols[[]]) == 0
    np.testing.assert_allclose(sols[-1].ys, EXACT[2], atol=1e-5)
    for index in (sols.ok, column(np.asarray(sols.ok)), [0, 2], slice(None, None, 2)):
        np.testing.assert_allclose(sols[index].ys, EXACT[::2], atol=1e-5)
    assert jax.jit(lambda s, i: s[i].ys)(sols, 2).tolist() == sols.ys[2].tolist()
    for index in (3, [0, -4], [True, False], (0, 1), 0.5):
        with pytest.raises(IndexError, match="trajectories"):
            sols[index]
    with pytest.raises(TypeError, match="one trajectory"):
        len(sols[0])


def test_the_table_has_a_row_for_each_trajectory_and_time(sols):
    table = sols.to_dataframe()
    assert " ".join(table) == "trajectory t y[0] error[0] ok status steps"
    assert table.trajectory.tolist() == [0, 0, 1, 1, 2, 2] and table.t.tolist() == [0.5, 1] * 3
    np.testing.assert_allclose(table["y[0]"][table.ok], EXACT[::2].ravel(), atol=1e-5)
    words = ["ok", str(sols[1].status), "ok"]
    assert "not finite" in words[1] and table.status[::2].tolist() == words
    assert pd.DataFrame({"k": RATES, "status": sols.status}).status.tolist() == words


def test_the_table_names_leaves_and_drops_padding():
    y0 = {"a": np.ones(2), "z": 1j}
    options = {"method": CHEAP, "save_at": "steps", "max_steps": 300}
    sol = jax.jit(lambda: gee.solve(lambda t, y, _: y, (0, 1), y0, **options))()
    table = sol.to_dataframe()
    assert list(table)[2:7] == ["y.a[0]", "y.a[1]", "y.z.re", "y.z.im", "error.a[0]"]
    assert len(table) == sol.stats.steps + 1
    np.testing.assert_allclose(table["y.z.im"], np.exp(table.t), rtol=1e-4)


def test_pandas_is_optional():
    script = "import sys, gee_jax._cli.main; assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
