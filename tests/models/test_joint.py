"""Several data sets in one fit, against likelihoods that are written out here."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import jaxcr
from tests import oracles, spatial_oracles, studies


def recaptures(phi, p, marked, seed, first=1):
    """With a column for each year. `phi` has a value for each interval."""
    rng, count = np.random.default_rng(seed), len(phi) + 1
    start = np.repeat(np.arange(count - 1), marked)
    is_alive, columns = np.zeros(len(start), bool), {}
    for t in range(count):
        is_alive &= rng.random(len(start)) < phi[t - 1]
        columns[f"y{first + t}"] = 1 * (is_alive & (rng.random(len(start)) < p) | (start == t))
        is_alive |= start == t
    return pd.DataFrame(columns)


def log_cjs(table, phi, p):
    """`phi` has the intervals on its first axis. The others broadcast with `p`."""
    total = 0.0
    for history, count in table.value_counts().items():
        seen = np.flatnonzero(history)
        never = 1.0
        for t in range(len(history) - 2, seen[-1] - 1, -1):
            never = 1 - phi[t] + phi[t] * (1 - p) * never
        steps = range(seen[0], seen[-1])
        lived = sum(np.log(phi[t] * (p if history[t + 1] else 1 - p)) for t in steps)
        total = total + count * (lived + np.log(never))
    return total


EAST, WEST = recaptures([0.7] * 4, 0.3, 25, 1, 2001), recaptures([0.7] * 5, 0.6, 12, 2, 2003)
BOTH = {"east": jaxcr.read_histories(EAST), "west": jaxcr.read_histories(WEST)}
GRID = (np.arange(400) + 0.5) / 400


def joint(phi="~ 1", **more):
    return jaxcr.Joint({"east": jaxcr.CJS(phi), "west": jaxcr.CJS(phi)}, ["phi"], **more)


@cache
def plain():
    return jaxcr.fit(joint(), BOTH, seed=1)


def by_survival_and_capture(powers=(1, 1)):
    """On the grid, for each study."""
    each = zip((EAST, WEST), powers, strict=True)
    return [log_cjs(table, [GRID[:, None] ** power] * 5, GRID) for table, power in each]


def test_two_studies_that_share_survival_equal_a_grid():
    east, west = by_survival_and_capture()
    of_east = oracles.normalise(east + logsumexp(west, axis=1, keepdims=True))
    of_west = oracles.normalise(west + logsumexp(east, axis=1, keepdims=True))
    exact = {
        "phi": oracles.moments(GRID, of_east.sum(axis=1)),
        "east_p": oracles.moments(GRID, of_east.sum(axis=0)),
        "west_p": oracles.moments(GRID, of_west.sum(axis=0)),
    }
    oracles.assert_matches(plain().draws, exact)
    assert list(plain().priors) == ["phi_Intercept", "east_p_Intercept", "west_p_Intercept"]


def test_priors_may_be_given_to_the_whole_or_to_a_part():
    parts = {"east": jaxcr.CJS(), "west": jaxcr.CJS(priors={"phi": "Beta(40, 40)"})}
    fit = jaxcr.fit(jaxcr.Joint(parts, "phi", fixed={"east_p": GRID[120]}), BOTH, seed=1)
    east, west = by_survival_and_capture()
    logs = east[:, 120] + logsumexp(west, axis=1) + stats.beta.logpdf(GRID, 40, 40)
    oracles.assert_matches(fit.draws, {"phi": oracles.moments(GRID, oracles.normalise(logs))})
    assert "east_p" not in fit.draws


def test_studies_with_other_intervals_share_survival_per_unit_of_time():
    parts = {"east": jaxcr.CJS(intervals=2), "west": jaxcr.CJS(intervals=3)}
    fit = jaxcr.fit(jaxcr.Joint(parts, ["phi"]), BOTH, seed=1)
    logs = sum(logsumexp(x, axis=1) for x in by_survival_and_capture((2, 3)))
    weights = oracles.normalise(logs + 1.5 * np.log(GRID))  # Uniform over 2.5 units
    oracles.assert_matches(fit.draws, {"phi": oracles.moments(GRID, weights)})


def test_the_evidence_for_sharing_is_that_of_the_grid():
    apart = jaxcr.Joint(joint().parts)
    table = jaxcr.compare({"shared": plain(), "apart": apart}, BOTH, seed=1)
    east, west = (logsumexp(x, axis=1) - np.log(400) for x in by_survival_and_capture())
    exact = logsumexp(east + west) + np.log(400) - logsumexp(east) - logsumexp(west)
    assert -np.diff(table["log_evidence"])[0] == pytest.approx(exact, abs=0.03)
    assert 0 < np.diff(table["parameters"])[0] < 1.5


@pytest.mark.long
def test_aicc_counts_a_shared_parameter_once():
    table = jaxcr.compare({"shared": joint(), "apart": jaxcr.Joint(joint().parts)}, BOTH, by="aicc")
    east, west = (x.max(axis=1) for x in by_survival_and_capture())
    assert table["parameters"].tolist() == [3, 4]
    exact = [-2 * (east + west).max(), -2 * (east.max() + west.max())]
    np.testing.assert_allclose(table["deviance"], exact, atol=0.01)


RAIN = np.array([3.0, 1, 4, 1.5, 5, 9, 2, 6])  # From 2001
EFFECTS = np.array([0.3, -0.2, 0.1, 0.5, -0.4, 0.2, -0.6])
IN_TIME = {
    "~ time": ({"phi": expit(EFFECTS)}, EFFECTS),
    "~ Time": ({"phi_Intercept": 1.0, "phi_Time": -0.2}, 1 - 0.2 * np.arange(7)),
    "~ rain": ({"phi_Intercept": 1.0, "phi_rain": -0.1}, 1 - 0.1 * RAIN[:7]),
    "~ I(time >= 2004) + (1 | time)": (
        {"phi_Intercept": 1.0, "phi_I(time >= 2004)": -0.5, "phi_time_effect": EFFECTS},
        1 - 0.5 * (np.arange(7) > 2) + EFFECTS,
    ),
}


def with_rain(west=RAIN[2:]):
    each = {"east": (EAST, RAIN[:5]), "west": (WEST, west)}
    return {
        k: jaxcr.read_histories(x, occasion_covariates={"rain": y}) for k, (x, y) in each.items()
    }


@pytest.mark.parametrize("formula", IN_TIME)
def test_parts_are_aligned_by_their_years(formula):
    values, logits = IN_TIME[formula]
    exact = log_cjs(EAST, expit(logits), 0.3) + log_cjs(WEST, expit(logits[2:]), 0.6)
    with jax.enable_x64(True):
        found = jaxcr.likelihood(joint(formula), with_rain())
        assert found.log_prob(**values, east_p=0.3, west_p=0.6) == pytest.approx(exact, abs=1e-8)


def test_random_effects_of_labels_go_by_those_labels():
    sites = {
        "east": np.resize(["b", "c"], len(EAST)),
        "west": np.resize(["a", "c", "d"], len(WEST)),
    }
    tables = {"east": EAST, "west": WEST}
    data = {key: jaxcr.read_histories(tables[key].assign(site=sites[key])) for key in tables}
    exact = sum(
        log_cjs(tables[key][sites[key] == site], [expit(0.5 + effect)] * 5, 0.4)
        for key in tables
        for site, effect in zip("abcd", EFFECTS, strict=False)
    )
    values = {"phi_Intercept": 0.5, "phi_site_effect": EFFECTS[:4], "east_p": 0.4, "west_p": 0.4}
    with jax.enable_x64(True):
        found = jaxcr.likelihood(joint("~ (1 | site)"), data).log_prob(**values)
    assert found == pytest.approx(exact, abs=1e-8)


def test_a_joint_that_shares_nothing_equals_its_parts():
    table = oracles.covariate_study(90, -1.5, seed=3)
    data = {"voles": jaxcr.read_histories(table), "east": BOTH["east"]}
    fit = jaxcr.fit(jaxcr.Joint({"voles": studies.MEAN_ONLY, "east": jaxcr.CJS()}), data, seed=1)
    weights = oracles.normalise(by_survival_and_capture()[0])
    exact = {f"voles_{name}": x for name, x in studies.mean_only_exact(table).items()}
    oracles.assert_matches(fit.draws, exact | {"east_phi": oracles.moments(GRID, weights.sum(1))})
    assert fit.draws["voles_N"].dtype == int


_ARRAY = {"detectors": spatial_oracles.detectors(), "detector": "proximity", "unit": "km"}
_OTHERS = {
    "SCR": (
        jaxcr.SCR(habitat=spatial_oracles.BOX),
        {"N": 90, "baseline": 0.4, "sigma": 0.6},
        _ARRAY | {"occasions": 4},
    ),
    "Distance": (jaxcr.Distance("HN", truncation=3), {"N": 200, "sigma": 1.2}, {"effort": 900}),
    "JollySeber": (
        jaxcr.JollySeber(entry=None),
        {"N": 200, "phi": 0.7, "p": 0.5},
        {"occasions": 4},
    ),
    "Multistate": (
        jaxcr.Multistate(),
        {"phi": 0.7, "p": 0.5, "psi": [[0.6, 0.4], [0.2, 0.8]]},
        {"occasions": 4, "releases": 30},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("family", _OTHERS)
def test_any_family_is_as_it_is_alone(family):
    model, truth, design = _OTHERS[family]
    data = jaxcr.simulate(model, truth, seed=1, **design)
    alone = jaxcr.fit(model, data, draws=10_000, seed=2).summary()
    fit = jaxcr.fit(
        jaxcr.Joint({"a": model, "b": jaxcr.CJS()}), {"a": data, "b": BOTH["west"]}, seed=1
    )
    found = fit.summary().loc["a_" + alone.index].set_axis(alone.index)
    errors = np.hypot(found["mcse"], alone["mcse"])
    assert (abs(found["mean"] - alone["mean"]) <= 4 * errors).all()
    assert not fit.check(200).flagged


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "name"), [("SCR", "sigma"), ("Distance", "sigma"), ("Multistate", "psi")]
)
def test_what_two_copies_share_has_its_variance_halved(family, name):
    model, truth, design = _OTHERS[family]
    data = jaxcr.simulate(model, truth, seed=1, **design)
    alone = jaxcr.fit(model, data, seed=2).draws[name]
    twice = jaxcr.fit(jaxcr.Joint({"a": model, "b": model}, [name]), {"a": data, "b": data}, seed=1)
    ratios = twice.draws[name].std(("chain", "draw")) / alone.std(("chain", "draw"))
    np.testing.assert_allclose(ratios, 0.5**0.5, rtol=0.1)


def test_a_term_for_the_whole_study_may_be_a_part():
    def collars(values):
        return dist.Binomial(50, values["phi"]).log_prob(values["lived"])

    own = jaxcr.Custom(log_study=collars, data={"lived": 41}, priors={"phi": "Beta(2, 2)"})
    oracles.assert_matches(
        jaxcr.fit(own, None, seed=1).draws, {"phi": (43 / 54, stats.beta.std(43, 11))}
    )
    fit = jaxcr.fit(
        jaxcr.Joint({"east": jaxcr.CJS(), "collars": own}, ["phi"]), {"east": BOTH["east"]}, seed=1
    )
    logs = logsumexp(by_survival_and_capture()[0], axis=1) + stats.beta.logpdf(GRID, 43, 11)
    oracles.assert_matches(fit.draws, {"phi": oracles.moments(GRID, oracles.normalise(logs))})
    assert "collars" in str(fit)
    with pytest.raises(jaxcr.ModelError, match="holds no code"):
        fit.save("never.nc")


def test_a_likelihood_serves_in_numpyro_at_its_default_precision():
    east = jaxcr.likelihood(jaxcr.CJS(), BOTH["east"])

    def model():
        phi, p = (numpyro.sample(name, dist.Uniform()) for name in ("phi", "p"))
        numpyro.sample("collars", dist.Binomial(50, phi), obs=41)
        numpyro.factor("rings", east.log_prob(phi=phi, p=p))

    run = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False
    )
    run.run(jax.random.key(1))
    assert run.get_samples()["phi"].dtype == jnp.float32
    logs = logsumexp(by_survival_and_capture()[0], axis=1) + stats.binom.logpmf(41, 50, GRID)
    oracles.assert_matches(
        run.get_samples(True), {"phi": oracles.moments(GRID, oracles.normalise(logs))}
    )


def test_a_conflict_is_found_and_measured():
    tables = {"east": recaptures([0.8] * 5, 0.6, 80, 3), "west": recaptures([0.6] * 5, 0.6, 80, 4)}
    data = {key: jaxcr.read_histories(table) for key, table in tables.items()}
    check = jaxcr.fit(joint(), data, seed=1).check()
    east, west = (
        oracles.normalise(log_cjs(x, [GRID[:, None]] * 5, GRID)).sum(1) for x in tables.values()
    )
    row = check.table.loc["conflict over phi (west)"]
    assert row["observed"] == pytest.approx((west - east) @ np.log(GRID / (1 - GRID)), abs=0.03)
    assert row["flagged"]
    assert "out of shared=" in str(check)
    assert not plain().check().flagged


def test_simulated_parts_have_the_same_random_years():
    truth = {"phi_Intercept": 0.5, "phi_time_sd": 1, "east_p": 1, "west_p": 1}
    designs = {"east": {"occasions": 12}, "west": {"occasions": 9}}
    sets = jaxcr.simulate(
        joint("~ (1 | time)"), truth, releases=4000, replicates=2, seed=1, **designs
    )
    survival = np.array(
        [
            [np.diag(x.m_array().iloc[:8, 1:]) / x.m_array()["released"][:8] for x in each.values()]
            for each in sets
        ]
    )
    assert np.abs(np.diff(survival, axis=1)).max() < 0.05
    assert np.abs(np.diff(survival, axis=0)).max() > 0.2


def test_it_is_saved_extended_and_predicted_from(tmp_path):
    fit = jaxcr.fit(joint("~ Time"), BOTH, seed=1)
    fit.save(tmp_path / "joint.nc")
    loaded = jaxcr.load(tmp_path / "joint.nc")
    assert str(loaded) == str(fit) == str(pickle.loads(pickle.dumps(fit)))
    assert loaded.extend(100).draws.sizes["draw"] == fit.draws.sizes["draw"] + 100
    assert list(fit.draws["interval"]) == list(range(2001, 2008))
    summary = fit.summary()["mean"]
    assert loaded.predict({"Time": [6]})["mean"][0] == pytest.approx(summary["phi[2007]"])
    assert loaded.predict({"any": [0]}, "west_p")["mean"][0] == pytest.approx(summary["west_p"])


def test_a_ridge_is_gone_where_another_part_tells_its_ends():
    parts = dict.fromkeys(BOTH, jaxcr.CJS("~ time", "~ time"))
    with pytest.warns(jaxcr.FitWarning, match="cannot separate") as caught:
        jaxcr.fit(jaxcr.Joint(parts, ["phi"]), BOTH, seed=1)
    assert "phi[2007]" in str(caught[0].message)
    assert "2004" not in " ".join(str(warning.message) for warning in caught)


def test_a_batch_of_joint_data_sets():
    fit = jaxcr.fit_many(joint(), [BOTH] * 2, seed=1)[1]
    exact = plain().summary().loc[["phi", "west_p"], ["mean", "sd"]]
    oracles.assert_matches(fit.draws, dict(exact.iterrows()))
    assert "west (60 animals" in str(fit)


_CJS = jaxcr.CJS()


@pytest.mark.parametrize(
    ("east", "west", "shared", "message"),
    [
        (_CJS, jaxcr.CJS("~ time"), "phi", "in its formula: '~ 1' in east, but '~ time' in west"),
        (*(jaxcr.CJS("~ age", age_classes=k) for k in (2, 3)), "phi", "age_classes=: 2 in east"),
        (
            *(jaxcr.CJS(priors={"p": f"Beta(1, {k})"}) for k in (2, 3)),
            "p",
            "disagree about p: Beta",
        ),
        (jaxcr.CJS(fixed={"p": 0.5}), jaxcr.CJS(priors={"p": "Beta(1, 1)"}), "p", "is fixed, and"),
        (*[jaxcr.CJS("~ rain")] * 2, "phi", "about rain where time is 2003"),
        (*[jaxcr.CJS("~ s(Time, k=4)")] * 2, "phi", "A smooth needs the same values"),
        (_CJS, _CJS, "phy", "which no part has. Did you mean"),
        (_CJS, jaxcr.Closed(), "phi", "only east has it"),
        (*[jaxcr.Closed()] * 2, "N", "N cannot be shared"),
        (_CJS, jaxcr.Hypergeometric(), (), "In west: Hypergeometric cannot be a part"),
        (_CJS, jaxcr.CJS("~ mass"), (), "In west: The formula '~ mass' uses"),
    ],
)
def test_parts_that_disagree_are_refused(east, west, shared, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.fit(jaxcr.Joint({"east": east, "west": west}, shared), with_rain(RAIN[:6]))


def test_mistakes():
    numbered = EAST.set_axis([f"y{k}" for k in range(1, 6)], axis=1)
    with pytest.raises(jaxcr.ModelError, match=r"1 first in east, 2003 first in west.*first_year="):
        jaxcr.fit(joint("~ time"), BOTH | {"east": jaxcr.read_histories(numbered)})
    assert jaxcr.read_histories(numbered, first_year=2001).occasions == BOTH["east"].occasions
    with pytest.raises(jaxcr.DataError, match="a dict of data for east, west, not a Histories"):
        jaxcr.fit(joint(), BOTH["east"])
    with pytest.raises(jaxcr.DataError, match="In west: This model takes"):
        jaxcr.fit(joint(), {"east": BOTH["east"]})
    with pytest.raises(jaxcr.ModelError, match="as in 'east_p'"):
        joint(priors={"p": "Beta(1, 1)"})
    with pytest.raises(jaxcr.ModelError, match="phi_Time"):
        jaxcr.fit(joint(priors={"phi_Time": "Normal(0, 1)"}), BOTH)


def test_a_shared_parameter_with_no_formula_takes_the_joint_models_prior_and_truth():
    model, truth, design = _OTHERS["Multistate"]
    both = jaxcr.Joint({"a": model, "b": model}, ["phi", "p", "psi"], fixed={"psi": truth["psi"]})
    data = jaxcr.simulate(both, {"phi": 0.7, "p": 0.5, "psi": np.eye(2)}, seed=1, **design)
    assert not any(
        ((x.histories == 1).any(1) & (x.histories == 2).any(1)).any() for x in data.values()
    )
    fit = jaxcr.fit(both, data, seed=1)
    assert fit.priors["psi"] == "fixed at [[0.6, 0.4], [0.2, 0.8]]"
    assert set(fit.draws) == {"phi", "p", "phi_state", "p_state"}
    with pytest.raises(jaxcr.ModelError, match="No part of this model has 'phi_sd'"):
        jaxcr.fit(joint(fixed={"phi_sd": 1}), BOTH)
