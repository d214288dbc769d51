import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

from jaxcr.inference.proposal import weights


@pytest.mark.parametrize("tail", [0.2, 0.6, 1.0])
def test_pareto_k_is_arviz_s(tail):
    values = stats.genpareto(tail).rvs(10_000, random_state=0)
    assert weights.pareto_k(values) == pytest.approx(
        array_stats.psislw(-np.log(values))[1], abs=0.01
    )


@pytest.mark.parametrize(
    ("proposal_sd", "sound"), [(1.0, True), (1.5, True), (0.3, False), (30, False)]
)
def test_coverage(proposal_sd, sound):
    x = np.random.default_rng(0).normal(0, proposal_sd, 20_000)
    found = weights.coverage(stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, proposal_sd))
    assert found.sound == sound


def test_no_weight_at_all_is_unsound():
    assert not weights.coverage(np.full(1000, -np.inf)).sound
