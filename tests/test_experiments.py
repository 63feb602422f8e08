import jax
import pytest

from experiments.paper.run import EXPERIMENTS


@pytest.mark.parametrize("experiment", EXPERIMENTS, ids=lambda experiment: experiment.__name__)
@pytest.mark.mostly_long
def test_the_claims_hold(experiment):
    with jax.numpy_rank_promotion("allow"):
        findings = experiment(quick=True).findings
    assert findings and not [finding for finding in findings if not finding.holds]
