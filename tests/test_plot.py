import numpy as np
import pytest
from matplotlib.figure import Figure

import gee_jax as gee
from tests.helpers import CHEAP, oscillator, wave

QUICK = {"method": CHEAP, "steps": gee.FixedStep(n=40)}


@pytest.fixture
def ax():
    return Figure().subplots()


def test_solution_and_error(ax):
    sol = gee.solve(oscillator, (0, 3), wave(0, 1.0), 1.0, save_at="steps", **QUICK)
    assert gee.plot.solution(sol, ax, magnify=100) is ax
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), sol.ys[:, 1])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float((sol.ys + 100 * abs(sol.errors))[:, 0].max()))
    true, estimate = gee.plot.error(sol, exact=wave(sol.ts, 1.0)).lines
    np.testing.assert_allclose(true.get_ydata(), estimate.get_ydata(), rtol=0.05)


@pytest.mark.filterwarnings("ignore::gee_jax.SolveWarning")
def test_sweep_marks_failures(ax):
    ws = np.array([1.0, 2.0, 1e9])
    sols = gee.solve_batch(oscillator, (0, 3), wave(0, 1.0), ws, in_axes={"args": 0}, **QUICK)
    dots, failed = gee.plot.sweep(sols, ws, ax=ax).lines
    np.testing.assert_array_equal(dots.get_ydata(), abs(sols.errors[:2]).max(axis=(1, 2)))
    assert failed.get_xdata().tolist() == [1e9]
    assert len(gee.plot.sweep(sols, ws, -ws).collections[0].get_offsets()) == 2
    with pytest.raises(ValueError, match="Pick one trajectory"):
        gee.plot.solution(sols)


def test_the_band_is_magnified_until_it_shows(ax):
    sol = gee.solve(oscillator, (0, 3), wave(0, 1.0), 1.0, save_at="steps", **QUICK)
    words = gee.plot.solution(sol, ax).get_ylabel()
    factor = float(words.removeprefix("y ± error magnified ").rstrip("×").replace(",", ""))
    assert 0.07 < factor * abs(sol.errors).max() / np.ptp(sol.ys) < 0.2


@pytest.mark.filterwarnings("ignore::gee_jax.SolveWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_grid_is_a_mesh_on_its_own_scale(ax, sign):
    ws, starts = (x.ravel() for x in np.meshgrid(sign * np.array([0.1, 1, 10, 100]), [3.0, 1, 2]))
    options = QUICK | {"in_axes": {"args": 0, "y0": 0}}
    sols = gee.solve_batch(oscillator, (0, 3), np.c_[starts, 0 * starts], ws, **options)
    (mesh,), (failed,) = gee.plot.sweep(sols, ws, starts, ax).collections, ax.lines
    assert (ax.get_xscale(), ax.get_yscale()) == ("log" if sign > 0 else "symlog", "linear")
    edges, cells = mesh.get_coordinates()[0, ::sign, 0], mesh.get_array()[:, ::sign]
    np.testing.assert_allclose(edges, sign * 10 ** np.arange(-1.5, 3))
    assert cells[2, 1] == abs(sols.errors[1]).max() and cells.mask[:, 3].all()
    assert sign * 100 in failed.get_xdata() and len(failed.get_xdata()) == cells.mask.sum()


def test_stability_boundary_crosses_the_axis_at_the_interval(ax):
    points = gee.plot.stability("glee35", ax).collections[0].get_paths()[0].vertices
    assert abs(points - [-3.36, 0]).sum(axis=1).min() < 0.05
