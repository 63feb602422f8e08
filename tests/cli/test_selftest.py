import sys

import jax.numpy as jnp
import numpy as np
import pytest

from gee_jax._cli import exercises, selftest
from tests.helpers import ROOT

pytestmark = pytest.mark.cpu
# A back end whose process does this first, and then its exercises, but with fixed reports.
PRETENDING = """
import os, time
from gee_jax._cli import exercises
good = {{"right": True, "share": 0.1, "first": 1.0, "seconds": 1.0}}
exercises.report = lambda *_: {}
exercises.main("xla", 3)
"""


@pytest.mark.long
def test_both_back_ends_are_right_here(command, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    status, output = command("selftest --trajectories 300")
    assert status == 0 and output.count(" right ") == 2 * len(exercises.EXERCISES), output
    assert "Both are right" in output and "300 trajectories" in output


@pytest.mark.parametrize(
    ("kernel", "status", "words"),
    [
        ("good | {'seconds': 0.2}", 0, '5 times as fast. Use backend="kernel"'),
        ("good | {'right': False, 'share': 7.0}", 1, "WRONG by 7 tolerances"),
        ("os.abort()", 1, "ended with status -6"),
        ("{'declined': 'cannot serve a TPU'}", 0, "cannot serve a TPU"),
    ],
)
@pytest.mark.long
def test_verdicts(kernel, status, words, command, monkeypatch):
    scripts = {"xla": PRETENDING.format("good"), "kernel": PRETENDING.format(kernel)}
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(selftest, "_command", lambda name, _: [sys.executable, "-c", scripts[name]])
    found, output = command("selftest")
    assert found == status and words in output
    assert ('Use backend="kernel"' in output) == ("seconds" in kernel)


def test_a_back_end_that_hangs(command, monkeypatch):
    asleep = [sys.executable, "-c", "import time; time.sleep(600)"]
    monkeypatch.setattr(selftest, "_command", lambda *_: asleep)
    status, output = command("selftest --timeout 0.2")
    assert status == 1 and "did not finish in 0.2 s" in output and "Neither" in output


@pytest.mark.parametrize("spoil", [lambda y: y + 2e-4, lambda y: y.at[-1].set(jnp.nan)])
def test_one_wrong_answer_is_noticed(spoil):
    true = exercises.EXERCISES["GlobalTol, float32"]
    false = true._replace(answers=lambda *x: spoil(true.answers(*x)))
    assert exercises.report(true, "kernel", 9)["right"]
    assert not exercises.report(false, "kernel", 9)["right"]


def test_a_wrong_estimate_would_be_noticed():
    true = exercises.EXERCISES["the estimate, fixed steps"]

    def without_estimate(solve, w):
        options = {"method": "gee3", "steps": exercises.FixedStep(n=200)}
        return exercises._positions(solve, w, **options)

    assert not exercises.report(true._replace(answers=without_estimate), "kernel", 99)["right"]


@pytest.mark.long
def test_float32_alone_as_on_a_tpu():
    import jax

    with jax.enable_x64(False):
        reports = [exercises.report(each, "kernel", 99) for each in exercises.EXERCISES.values()]
    assert np.all([report["right"] for report in reports]), reports


@pytest.mark.parametrize("option", ["--trajectories 0", "--timeout nan"])
def test_bad_options(option, command):
    status, output = command(f"selftest {option}")
    assert status == 2 and option.split()[0] in output
