import csv
import json
from pathlib import Path

import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import ROOT

DECAY = "def f(t, y, args):\n    return -args['k'] * y\n"
QUICK = "--method gee3 --steps 100"


def test_version_and_methods(command):
    assert command("--version") == (0, f"gee-jax {gee.__version__}\n")
    status, output = command("methods --markdown")
    assert status == 0 and output in (ROOT / "docs/methods.md").read_text()


def test_check_fails_on_a_false_claim(command):
    assert command("check glee35 --plot region.png")[0] == 0
    assert Path("region.png").read_bytes().startswith(b"\x89PNG")
    fields = json.loads((ROOT / "methods/glee35.json").read_text()) | {"decoupling": "BAU"}
    Path("claimed.json").write_text(json.dumps(fields))
    status, output = command("check claimed.json")
    assert status == 1 and "needs a diagonal BAU" in output


def test_the_backend_can_be_chosen(command):
    Path("model.py").write_text(
        "import jax\ndef f(t, y, args):\n    return jax.numpy.fft.fft(y).real"
    )
    call = f"solve model.py:f --y0 1 --t-span 0 1 {QUICK} --backend"
    assert "y(t1): [2.71828" in command(f"{call} xla")[1]
    status, output = command(f"{call} kernel")
    assert status == 2 and "operation fft" in output


def test_sweep_of_a_users_model(command):
    Path("model.py").write_text(DECAY)
    status, output = command(
        f"solve model.py:f --y0 -1,2 --t-span 0 1 --sweep k=0.1:2:7:log --sweep y0[1]=3,4 "
        f"{QUICK} --save 3 --out r.npz --plot r.svg"
    )
    assert (
        status == 0 and "14 trajectories, 14 ok" in output and "<svg" in Path("r.svg").read_text()
    )
    result = np.load("r.npz")
    assert (result["format"], result["version"], result["method"]) == ("gee-jax results", 1, "gee3")
    np.testing.assert_allclose(result["args.k"][::2], np.geomspace(0.1, 2, 7))
    exact = result["y0"][:, None] * np.exp(-result["args.k"][:, None] * result["ts"])[..., None]
    np.testing.assert_allclose(result["ys"] + result["errors"], exact, atol=1e-8)


def test_one_built_in_problem_under_a_global_tolerance(command):
    status, _ = command("solve prince42 --global-tol --rtol 1e-5 --out r.npz --plot r.png")
    result = np.load("r.npz")
    assert status == 0 and abs(result["ys"][..., 0] - np.sin(result["ts"])).max() < 2e-5


def test_cases_to_csv_with_a_failure_and_labels_that_stay_text(command):
    Path("model.py").write_text(DECAY)
    Path("in.csv").write_text("Name;Y0[0];K;t1\n=1+1;1,5;1;2\n007;2;1e9;1\nplain;3;0,5;1\n")
    status, output = command(f"solve model.py:f --cases in.csv {QUICK} --out out.csv")
    assert status == 1 and "failed: trajectory 1 (label = 007" in output
    rows = list(csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines()))
    assert [row["label"] for row in rows] == ["'=1+1", "'007", "plain"]
    assert [row["status"] for row in rows] == ["ok", "not_finite", "ok"]
    assert float(rows[0]["y[0]"]) + float(rows[0]["error[0]"]) == pytest.approx(1.5 * np.exp(-2))


@pytest.mark.parametrize(
    ("line", "source", "words"),
    [
        ("solve lorentz", "", "Did you mean 'lorenz'"),
        ("solve lorenz --sweep roh=1:2:3", "", "Did you mean 'rho'"),
        ("solve lorenz --sweep rho=1:2", "", "NAME=A:B:COUNT"),
        ("solve lorenz --sweep rho=1:2:1e12", "", "count"),
        ("solve lorenz --param rho=abc", "", "no number"),
        ("solve lorenz --y0 1,2", "", "shape"),
        ("solve lorenz --rtol -1", "", "rtol is -1"),
        ("solve lorenz --dt 0.1 --rtol 1e-3", "", "no tolerance"),
        ("solve lorenz --out r.txt", "", ".npz or .csv"),
        ("solve lorenz --out no/r.npz", "", "create the folder"),
        ("solve lorenz --cases a.csv --out a.csv", "", "another name"),
        ("solve missing.py:f", "", "not a file"),
        ("solve model.py:g", DECAY, "no function 'g'"),
        ("solve model.py:f", DECAY, "y0 is missing"),
        ("solve model.py:f --y0 1", DECAY, "t_span is missing"),
        ("solve model.py:f --y0 1 --t-span 0 1", DECAY, "line 2: KeyError: 'k'"),
        ("solve model.py:f", "def f(:", "line 1: SyntaxError"),
        ("solve model.py:f", "\n1 / 0", "line 2: ZeroDivisionError"),
        (
            "solve model.py:f --y0 1 --t-span 0 1",
            "import math\ndef f(t, y, a): return math.sin(t)",
            "jnp.sin",
        ),
        ("check missing.json", "", "neither in the catalogue nor a file"),
        ("search --order 3 --out m.json", "", "--stages"),
        ("search --order 30 --stages 5 --out m.json", "", "order is 30"),
    ],
)
def test_a_mistake_gets_a_message_and_writes_nothing(command, line, source, words):
    Path("model.py").write_text(source)
    status, output = command(line)
    assert status == 2 and words in output and "Traceback" not in output
    assert [path.name for path in Path().iterdir()] == ["model.py"]


def test_an_interrupt_leaves_no_output(command, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupted)
    assert command(f"solve detest_a1 {QUICK} --out r.npz")[0] == 130
    assert not list(Path().iterdir())


def test_an_infeasible_search_writes_nothing(command):
    status, output = command("search --order 2 --stages 2 --starts 128 --out m.json")
    assert status == 1 and "none found" in output and "best residual" in output
    assert not list(Path().iterdir())
