"""Every pair of features, on a model whose solution and derivatives are known exactly."""

import jax
import numpy as np
import pytest

from experiments.combinations.cover import stored_cover
from experiments.combinations.mixes import Mix, all_pairs, is_possible, pairs_of
from experiments.combinations.run import outcomes

COVER = stored_cover()


def test_the_mixes_hold_every_pair():
    assert all(map(is_possible, COVER))
    assert set().union(*map(pairs_of, COVER)) == all_pairs()


@pytest.mark.parametrize("mix", COVER, ids="-".join)
def test_a_mix_is_solved_right(mix):
    if mix.backend == "kernel" and jax.default_backend() != "cpu":
        mix = mix._replace(backend="auto")
    found = outcomes(mix, np.random.default_rng(0))
    assert [outcome for outcome in found if outcome.verdict != "right"] == []


@pytest.mark.long
def test_a_stiff_hessian_through_crossings():
    features = "stiff global times ending none none none forward float64 array jax auto hessian"
    found = outcomes(Mix(*features.split(), "single", "eager"), np.random.default_rng(1))
    assert max(outcome.error for outcome in found) < 0.3


@pytest.mark.long
def test_a_stiff_derivative_of_dense_output_by_the_times_of_jumps():
    features = (
        "stiff global dense ending doses straight none backward float64 array jax auto jacfwd"
    )
    found = outcomes(Mix(*features.split(), "single", "eager"), np.random.default_rng(0), draws=3)
    assert max(outcome.error for outcome in found) < 0.5
