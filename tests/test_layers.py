import re

import pytest

from tests.helpers import ROOT

LAYERS = ["_series", "_methods", "_analysis", "_solver", "_backends", "_api", "_batch"]
LAYERS += ["problems", "search"]
TOP = ["strategies", "plot", "_scipy", "_cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    source = "\n".join(path.read_text() for path in (ROOT / "gee_jax" / layer).rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) gee_jax\.(\w+)", source, re.M))
    assert imported
    assert not imported & {*LAYERS[LAYERS.index(layer) + 1 :], *TOP}
