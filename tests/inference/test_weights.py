import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

from jaxcr.inference.proposal import weights


@pytest.mark.parametrize("tail", [0.2, 0.6, 1.0])
@pytest.mark.parametrize("efficiency", [1, 0.3])
def test_pareto_smoothing_is_arviz_s(tail, efficiency):
    values = stats.genpareto(tail).rvs(10_000, random_state=0)
    log_smoothed, k = array_stats.psislw(-np.log(values), r_eff=efficiency)
    found = weights.pareto_tail(values, efficiency)
    assert found.k == pytest.approx(k, abs=0.01)
    smoothed = weights.smoothed(values, found)
    np.testing.assert_allclose(smoothed / smoothed.sum(), np.exp(log_smoothed), rtol=0.01)


@pytest.mark.parametrize(
    ("proposal_sd", "sound"), [(1.0, True), (1.5, True), (0.3, False), (30, False)]
)
def test_coverage(proposal_sd, sound):
    x = np.random.default_rng(0).normal(0, proposal_sd, 20_000)
    found = weights.coverage(stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, proposal_sd))
    assert found.sound == sound


def test_no_weight_at_all_is_unsound():
    assert not weights.coverage(np.full(1000, -np.inf)).sound
