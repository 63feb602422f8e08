import dataclasses

import numpy as np
import pytest

from gee_jax.problems import DETEST, get_problem, list_problems
from tests.helpers import reference


@pytest.mark.parametrize("name", [name for name in list_problems() if get_problem(name).exact])
def test_closed_forms_agree_with_scipy(name):
    problem, ts = get_problem(name), np.linspace(0, 2, 5)
    numerical = reference(dataclasses.replace(problem, exact=None, t_span=(0, 2)), ts)
    np.testing.assert_allclose(problem.exact(ts), numerical, rtol=1e-9, atol=1e-9)


def test_detest_has_all_but_c5():
    labels = {f"detest_{group}{i}" for group in "abcde" for i in range(1, 6)}
    assert {problem.name for problem in DETEST} == labels - {"detest_c5"}
