"""The whole solve as one kernel: its PTX through ptxas, and its launch through XLA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee_jax as gee
from experiments.gpu.compiling import assemble, compile_for, mesh_of
from experiments.gpu.counting import Program
from experiments.gpu.sweeps import FEATURES, sweep
from gee_jax._backends.kernel.gpu import launch, toolkit
from gee_jax._backends.kernel.rules.elementwise import _LIBRARY

ARCHITECTURES = [f"sm_{n}" for n in (75, 80, 86, 89, 90, 100, 120)]
# A program of over this many bytes takes seconds to assemble. Without `--every-gpu`, that is done
# only for the oldest and the newest architecture.
LONG_PTX = 150_000
SIZE = 100_003
# Bytes. With an interpolant or a derivative, a step in float64 needs more than 255 registers. So
# does the growth guard's test for feedback, which few steps run.
SPILLS_IN_FLOAT64 = {"100 saved times": 192, "dense output": 576, "an event": 896}
SPILLS_IN_FLOAT64 |= {"gradient": 1280, "gradient, 100 saved times": 1536, "jacfwd": 1408}
SPILLS_IN_FLOAT64 |= {"gradient, stiff": 3200, "a reset": 1408, "a switch": 64}
SPILLS_IN_FLOAT64 |= {"GlobalTol": 384, "auto": 64}
SPILLS_IN_FLOAT32 = {"gradient, stiff": 640, "a reset": 32}


@pytest.fixture
def launches(monkeypatch):
    """The grid and the PTX of each launch that is lowered."""
    seen, real = [], launch.launch

    def noted(grid, x, results):
        seen.append((grid, launch.ptx_of(grid.text)))
        return real(grid, x, results)

    monkeypatch.setattr(launch, "launch", noted)
    return seen


def compile_kernels(function, dtype, devices=1, size=SIZE):
    with jax.enable_x64(dtype is np.float64), jax.numpy_dtype_promotion("standard"):
        mesh = mesh_of("A100", devices)
        return compile_for(mesh, function(mesh), jax.ShapeDtypeStruct((size,), dtype)).hlo


def check_launches(hlo, launches):
    calls = [line for line in hlo.splitlines() if '"__gpu$xla.gpu.ptx"' in line]
    assert len(calls) == len(launches) and not Program(hlo).loops()
    given, taken = [], []
    for line, (grid, ptx) in zip(calls, launches):
        results, operands = re.findall(r" = (.*?) custom-call\((.*?)\)", line)[0]
        sizes = (int(re.search(rf"{name}_x = (\d+) ", line)[1]) for name in ("grid", "block"))
        given.append((operands.count("%") + results.count("["), *sizes))
        parameters = re.findall(r"\.entry gee_solve\((.*?)\)", ptx, re.S)[0]
        assert parameters.count(".param") == parameters.count(".param .u64")
        taken.append((parameters.count(".param"), grid.blocks, grid.block))
        assert ".extern" not in ptx
    # XLA lists a branch's launch before those that run earlier.
    assert sorted(given) == sorted(taken)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_solve_is_one_launch_with_few_spills_or_none(feature, dtype, launches, pytestconfig):
    hlo = compile_kernels(lambda _: sweep(feature, backend="kernel"), dtype)
    check_launches(hlo, launches)
    assert len(launches) == (2 if feature.startswith(("gradient", "jacfwd", "auto")) else 1)
    spilled = max(
        assemble(ptx, each).spilled
        for _, ptx in launches
        for each in ARCHITECTURES
        if each in ("sm_75", "sm_120") or len(ptx) < LONG_PTX or pytestconfig.getoption("every_gpu")
    )
    assert spilled <= (SPILLS_IN_FLOAT64 if dtype is np.float64 else SPILLS_IN_FLOAT32).get(
        feature, 0
    )


def test_neighbouring_threads_touch_neighbouring_numbers(launches):
    hlo = compile_kernels(lambda _: sweep("100 saved times", backend="kernel"), np.float32)
    (call,) = [line for line in hlo.splitlines() if "xla.gpu.ptx" in line]
    layouts = re.findall(rf"\[([\d,]*{SIZE}[\d,]*)\]\{{([\d,]+)\}}", call)
    assert (f"100,3,{SIZE}", "2,1,0") in layouts
    assert all(s.endswith(str(SIZE)) and int(order[0]) == s.count(",") for s, order in layouts)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_libdevice_has_every_function(dtype, launches):
    functions = [getattr(jax.lax, name, jnp.log2) for name in _LIBRARY]
    binary = (jax.lax.atan2, jax.lax.nextafter)

    def f(t, y, p):
        terms = [g(y, p) if g in binary else g(y) for g in functions]
        return sum(terms) + y**p + y % p + jnp.round(y) + jnp.maximum(y, p) + y.astype(int)

    def run(p):
        return gee.solve_batch(f, (0, 1), p, p, in_axes={"y0": 0, "args": 0}, backend="kernel").ys

    check_launches(compile_kernels(lambda _: run, dtype), launches)
    assert all(assemble(launches[0][1], each).registers for each in ("sm_75", "sm_120"))


def test_a_gradient_of_40_components(launches):
    problem = gee.problems.get_problem("lorenz96")

    def loss(forcing):
        options = {"in_axes": {"args": 0}, "backend": "kernel"}
        sols = gee.solve_batch(problem.f, (0, 1), problem.y0, {"forcing": forcing}, **options)
        return sols.ys.sum()

    check_launches(compile_kernels(lambda _: jax.grad(loss), np.float64), launches)
    assert launches[-1][0].scratch and assemble(launches[-1][1]).registers


def test_each_device_of_a_mesh_launches_its_share(launches):
    def sharded(mesh):
        split = jax.P("batch")
        run = sweep("gradient", backend="kernel")
        return jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split)

    hlo = compile_kernels(sharded, np.float32, devices=2, size=2048)
    check_launches(hlo, launches)
    assert [grid.blocks * grid.block for grid, _ in launches] == [1024, 1024]
    assert not re.search(r"all-(gather|reduce|to-all)", hlo)


def test_auto_does_not_choose_it(launches):
    hlo = compile_kernels(lambda _: sweep("FixedStep"), np.float32)
    assert Program(hlo).loops() and not launches


def test_without_libdevice_it_says_what_to_install(monkeypatch):
    def run(y0):
        return gee.solve_batch(lambda t, y, _: jnp.sinh(y), (0, 1), y0, backend="kernel").ys

    monkeypatch.setattr(toolkit, "_roots", list)
    with pytest.raises(ValueError, match="libdevice.*cuda13 extra"):
        compile_kernels(lambda _: run, np.float32)
