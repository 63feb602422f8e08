"""Runs the tests of the installed SciPy that call `solve_ivp`, on ours.

Their functions get `jax.numpy`. What cannot hold here is taken out: bounds on SciPy's own counts of
calls, and a Python `if` on t that only raises.
"""

import ast
import importlib.util
import re
import sys
import tempfile
from pathlib import Path

import pytest

# One extrapolates the solution far past its end, and the other has a Python branch in f.
ON_PURPOSE = ("test_duplicate_timestamps", "test_integration_sparse_difference")
_ADDED = """
import jax.numpy as jnp
from gee_jax import solve_ivp

@pytest.fixture
def num_parallel_threads():
    return 1
"""


class _Adapt(ast.NodeTransformer):
    depth = 0

    def _within(self, node: ast.AST, traced: bool) -> ast.AST:
        self.depth += traced
        self.generic_visit(node)
        self.depth -= traced
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST | None:
        if node.name.startswith("test"):
            wanted = "solve_ivp" in ast.unparse(node) and node.name not in ON_PURPOSE
            return self._within(node, False) if wanted else None
        return self._within(
            node, len(node.args.args) > 1 and not re.search("jac|sol|error", node.name)
        )

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        return self._within(node, True)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name("jnp", node.ctx) if self.depth and node.id == "np" else node

    def visit_If(self, node: ast.If) -> ast.AST:
        raises = self.depth and isinstance(node.body[-1], ast.Raise)
        return ast.Pass() if raises else self.generic_visit(node)

    def visit_Expr(self, node: ast.stmt) -> ast.AST:
        counts = re.search(r"\.(nfev|njev|nlu)\b", ast.unparse(node))
        return ast.Pass() if counts else self.generic_visit(node)

    visit_Assert = visit_Expr


if __name__ == "__main__":
    spec = importlib.util.find_spec("scipy.integrate._ivp.tests.test_ivp")
    tree = _Adapt().visit(ast.parse(Path(spec.origin).read_text()))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "test_adapted.py")
        path.write_text(ast.unparse(tree) + _ADDED)
        sys.exit(pytest.main(["-q", "-n", "auto", "--tb=line", "--rootdir", folder, str(path)]))
