"""Posteriors with several modes, against mixtures whose moments are known and against a grid."""

from functools import cache
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.special import logsumexp

import jaxcr
from jaxcr.inference import pilot
from jaxcr.inference.modes import multistart, newton
from tests import oracles

ONE_ANIMAL = jaxcr.read_histories(pd.DataFrame({"ch": ["11"]}))
PRIOR_SD = 3.0


def log_mixture(values, animal, z):
    """With the prior divided out, so that the posterior is the mixture itself."""
    x = values["x"]
    normals = dist.Normal(values["centres"], values["sds"]).log_prob(x).sum(axis=1)
    return (
        logsumexp(jnp.log(values["shares"]) + normals) - dist.Normal(0, PRIOR_SD).log_prob(x).sum()
    )


def mixture(shares, centres, sds):
    centres = np.array(centres, dtype=float)
    data = {"shares": shares, "centres": centres, "sds": np.array(sds)[:, None] + 0 * centres}
    prior = dist.Normal(np.zeros(centres.shape[1]), PRIOR_SD)
    return jaxcr.Custom(log_mixture, priors={"x": prior}, data=data)


def assert_is_the_mixture(fit):
    shares, centres, sds = (fit.model.data[name] for name in ("shares", "centres", "sds"))
    mean = shares @ centres[:, 0]
    sd = np.sqrt(shares @ (sds[:, 0] ** 2 + (centres[:, 0] - mean) ** 2))
    oracles.assert_matches({"x": fit.draws["x"].values[..., 0]}, {"x": (mean, sd)})


# The guess lies by the lightest mode, and the highest peak is not the heaviest.
THREE = mixture([0.1, 0.3, 0.6], [[0.3, 0], [-3, 2], [4, -2]], [0.1, 0.05, 0.2])


@pytest.mark.parametrize(
    "method", ["auto", "hmc", *(pytest.param(m, marks=pytest.mark.slow) for m in ("nuts", "mcwm"))]
)
def test_each_mode_gets_its_weight(method):
    fit = jaxcr.fit(THREE, ONE_ANIMAL, method=method, seed=1)
    assert "3 modes" in " ".join(str(fit).split())
    assert_is_the_mixture(fit)


def test_each_mode_is_shown_beside_the_answer():
    fit = jaxcr.fit(THREE, ONE_ANIMAL, seed=1)
    assert "These span 3 modes" in str(fit).partition("r_hat")[0]
    modes = fit.modes()
    whole = (modes["share"] * modes["mean"]).groupby("parameter", sort=False).sum()
    np.testing.assert_allclose(whole, fit.summary()["mean"])
    assert modes["sd"].groupby("parameter").max().min() < fit.summary()["sd"].max() / 2


def test_the_evidence_counts_every_mode():
    fit = jaxcr.fit(THREE, ONE_ANIMAL, seed=1)
    for estimator in "importance", "bridge":
        row = jaxcr.compare({"a": fit}, by="evidence", estimator=estimator).loc["a"]
        assert abs(row["log_evidence"]) < oracles.Z * row["log_evidence_error"] < 0.05


def test_falling_back_to_hmc_keeps_the_modes(monkeypatch):
    monkeypatch.setattr("jaxcr.inference.proposal.weights.Coverage.sound", False)
    fit = jaxcr.fit(THREE, ONE_ANIMAL, seed=1)
    assert fit.method == "hmc"
    assert_is_the_mixture(fit)


def test_a_mode_that_only_the_proposals_reach_is_kept(monkeypatch):
    monkeypatch.setattr(pilot, "find_modes", lambda climber: multistart.Search((climber.mode(),)))
    model = mixture([0.3, 0.69, 0.01], [[0, 0], [2.4, 0], [0, 0]], [0.3, 0.3, 0.3])
    assert_is_the_mixture(jaxcr.fit(model, ONE_ANIMAL, seed=1))


@pytest.mark.slow
def test_two_modes_in_forty_dimensions():
    centres = np.random.default_rng(0).normal(size=(2, 40))
    centres[:, 0] = -1, 1
    fit = jaxcr.fit(mixture([0.25, 0.75], centres, [0.1, 0.11]), ONE_ANIMAL, seed=1)
    assert_is_the_mixture(fit)


def test_a_sampler_that_cannot_jump_says_so():
    with pytest.warns(jaxcr.FitWarning) as caught:
        jaxcr.fit(THREE, ONE_ANIMAL, method=jaxcr.MCWM(collapse=False), draws=500, seed=1)
    assert any("too seldom to weigh" in str(warning.message) for warning in caught)


def test_too_many_modes_are_warned_of(monkeypatch):
    monkeypatch.setattr(multistart, "_MOST_MODES", 2)
    with pytest.warns(jaxcr.FitWarning, match="2 modes or more"):
        jaxcr.kernel(THREE, ONE_ANIMAL)


def test_a_search_that_does_not_converge_is_warned_of(monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    with pytest.warns(jaxcr.FitWarning, match="did not converge|too many to find"):
        jaxcr.kernel(THREE, ONE_ANIMAL)


@cache
def every_other_year():
    """Two steps look alike whether animals mostly stay or swap. Four single steps are seen."""
    rows = {"10101": 24, "10102": 6, "10201": 2, "10202": 7, "20202": 20, "20201": 7, "20101": 8}
    rows = {history: 5 * animals for history, animals in rows.items()}
    rows |= {"20102": 10, "11010": 1, "12020": 1, "22020": 1, "21010": 1}
    leave_1, leave_2 = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2, indexing="ij")
    psi = np.moveaxis([[1 - leave_1, leave_1], [leave_2, 1 - leave_2]], (0, 1), (2, 3))
    log_likelihood = 0
    for history, animals in rows.items():
        caught = [(t, int(state) - 1) for t, state in enumerate(history) if state != "0"]
        for (start, origin), (end, destination) in pairwise(caught):
            moves = np.linalg.matrix_power(psi, end - start)[..., origin, destination]
            log_likelihood += animals * np.log(moves)
    weights = oracles.normalise(log_likelihood)
    below, trough, above = (part.sum() for part in np.split(weights, [190, 210]))
    assert trough < 1e-4 < 0.1 < min(below, above)
    data = jaxcr.read_histories(pd.DataFrame({"ch": list(rows), "freq": list(rows.values())}))
    return data, oracles.moments(leave_1, weights)


@pytest.mark.long
def test_movement_that_is_seen_every_other_year():
    data, exact = every_other_year()
    fit = jaxcr.fit(jaxcr.Multistate("~ 1", "~ 1", fixed={"phi": 1}), data, seed=1)
    oracles.assert_matches({"psi": fit.draws["psi"].values[..., 0, 1]}, {"psi": exact})


@pytest.mark.slow
def test_gibbs_says_that_it_cannot_weigh_them():
    model, data = jaxcr.Multistate("~ 1", "~ 1"), every_other_year()[0]
    with pytest.warns(jaxcr.FitWarning, match="2 modes"):
        jaxcr.kernel(model, data, "gibbs")


def test_a_peak_that_only_a_coarse_rule_has_is_no_mode():
    def rule(shares, finer):
        target = (
            mixture(shares, THREE.data["centres"], [0.1, 0.05, 0.2])
            ._bind(ONE_ANIMAL)
            .offers.marginal
        )
        object.__setattr__(target, "refined", lambda positions=None: finer)
        return target

    with jax.enable_x64(True):
        coarse = rule([0.1, 0.3, 0.6], rule([0.1, 0.3, 1e-20], None))
        found = multistart.find_modes(pilot.climber_for(coarse))
    np.testing.assert_allclose(
        [own.position for own in found.modes], [[-3, 2], [0.3, 0]], atol=0.01
    )
