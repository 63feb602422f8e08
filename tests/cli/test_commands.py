import csv
import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import gee_jax as gee
from tests.helpers import ROOT

DECAY = "def f(t, y, args):\n    return -args['k'] * y\n"
QUICK = "--method gee3 --steps 100"


@pytest.mark.long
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
    assert [row["label"] for row in rows] == ["'=1+1", "007", "plain"]
    assert [row["status"] for row in rows] == ["ok", "not_finite", "ok"]
    assert float(rows[0]["y[0]"]) + float(rows[0]["error[0]"]) == pytest.approx(1.5 * np.exp(-2))


def test_labels_come_back_and_results_are_no_cases(command):
    labels = ["17", "-3", "2026-01-02", "é" * 300]
    Path("in.csv").write_text("id,t1\n" + "".join(f"{x},1\n" for x in labels), "utf-8")
    for out in ("r.npz", "r.csv"):
        assert command(f"solve detest_a1 --cases in.csv {QUICK} --out {out}")[0] == 0
        status, output = command(f"solve detest_a1 --cases {out}")
        assert status == 2 and "it is a result file" in output
    rows = csv.DictReader(Path("r.csv").read_text("utf-8-sig").splitlines())
    assert [row["label"] for row in rows] == np.load("r.npz")["label"].tolist() == labels


@pytest.mark.parametrize(
    ("source", "line", "rates"),
    [
        ("def f(t, y): return [-y[0]]", "--sweep t1=1,2", [1, 2]),
        ("def f(t, y, k, c=3.0): return -k * c * y", "--sweep k=1,2", [3, 6]),
        ("def f(t, y, k=5): return -k * y", "--sweep k=1,2", [1, 2]),
        ("def f(t, y, a): return -y / a['T1']", "--param T1=4 --sweep t1=1,2", [0.25, 0.5]),
    ],
)
def test_scipys_signatures_and_exact_names(command, source, line, rates):
    Path("model.py").write_text(f"y0, t_span = [1.0], (0, 1)\n{source}")
    assert command(f"solve model.py {line} {QUICK} --out r.npz")[0] == 0
    np.testing.assert_allclose(np.load("r.npz")["ys"].ravel(), np.exp(-np.array(rates)), rtol=1e-3)


def test_a_model_gives_events_and_impulses(command):
    Path("model.py").write_text(
        "import gee_jax as gee\ny0, t_span = [0.0], (0, 4)\n"
        "impulses = gee.Impulses([0, 2], lambda t, y, args, i: y + args['dose'])\n"
        "events = gee.Event(lambda t, y, args: y[0] - 1, -1, terminal=False)\n"
        "def f(t, y, args): return -y"
    )
    assert command("solve model.py --sweep dose=2,3 --method gee4 --out r.npz")[0] == 0
    result, dose = np.load("r.npz"), np.array([2, 3])
    times = np.stack([np.log(dose), 2 + np.log(dose * (1 + np.exp(-2)))], axis=1)
    np.testing.assert_allclose(result["crossings.t"] + result["crossings.t_error"], times, 1e-6)


def test_saved_cases_are_drawn_by_name(command, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "svg.fonttype", "none")
    Path("in.csv").write_text("label,y0[0]\ngentle,1\n$\\wide$,2\n")
    assert command(f"solve detest_a1 --cases in.csv {QUICK} --save 7 --plot r.svg")[0] == 0
    picture = Path("r.svg").read_text()
    assert all(f">{words}</text>" in picture for words in ("gentle", "$\\wide$", "t", "y[0]"))


@pytest.mark.parametrize(
    ("name", "text", "ratio"),
    [
        ("m.json", '{"A": [[1 / 3]]}', True),
        ("m.json", '{"A": ["1/3",, 1]}', False),
        ("m.json", '{"order": 2 // two\n}', False),
        ("r.toml", "order = 2\ngamma = -1/3", True),
        ("r.toml", 'gamma = "1/3"\norder: 2', False),
        ("r.toml", 'name = "open', False),
    ],
)
def test_quotes_are_advised_for_bare_ratios_only(command, name, text, ratio):
    Path(name).write_text(text)
    status, output = command(f"check {name}" if "json" in name else f"search {name} --out m.json")
    assert status == 2 and "not valid" in output and ("Ratios need quotes" in output) == ratio


def test_whole_numbers_may_have_a_point(command):
    fields = json.loads((ROOT / "methods/glee23.json").read_text())
    for order, status in ((2.0, 0), (2.5, 2)):
        Path("m.json").write_text(json.dumps(fields | {"order": order, "stages": 3.0}))
        assert command("check m.json")[0] == status
    Path("r.toml").write_text("order = 2.0\nstages = 4\nstarts = 1e3")
    assert gee.search.load_recipe("r.toml") == gee.search.Recipe(order=2, stages=4, starts=1000)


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
    def interrupted(file, *_, **__):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupted)
    assert command(f"solve detest_a1 {QUICK} --out r.npz")[0] == 130
    assert not list(Path().iterdir())


@pytest.mark.long
def test_an_infeasible_search_writes_nothing(command):
    status, output = command("search --order 2 --stages 2 --starts 128 --out m.json")
    assert status == 1 and "none found" in output and "best residual" in output
    assert not list(Path().iterdir())
