"""Closed models from the user's side: defaults, awkward data and mistakes."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcr
from tests import oracles

TABLE = oracles.covariate_study(100, 40.0, 10.0, -4.0, 0.08).rename(columns={"x": "mass"})


def fit(table=TABLE, *formula, **settings):
    return jaxcr.fit(jaxcr.Closed(*formula, **settings), jaxcr.read_histories(table), seed=1)


def ch(*histories, **columns):
    return pd.DataFrame({"ch": histories, **columns})


@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (1e3, 0), (1, 1e6)])
def test_units_do_not_matter(scale, shift):
    grams = fit(TABLE, "~ mass").draws
    other = fit(TABLE.assign(mass=TABLE["mass"] * scale + shift), "~ mass").draws
    slope = grams["p_mass"] / scale
    wanted = {"N": grams["N"], "p_mass": slope, "p_Intercept": grams["p_Intercept"] - slope * shift}
    exact = {name: (float(x.mean()), float(x.std())) for name, x in wanted.items()}
    oracles.assert_matches(other, exact, allowance=0.02)  # Both sides have Monte Carlo error.


@pytest.mark.parametrize("formula", ["~ time", "~ 0 + time"])
def test_a_prior_on_each_cell_holds_whatever_the_contrasts(formula):
    table = oracles.plain_study(30, 0.1, 0.5, 0.8)
    totals = np.arange(len(table), 2000.0)
    masses = oracles.cells_posterior(table, totals, -np.log(totals), by_time=True)
    first = np.sum(masses * (table["y1"].sum() + 1) / (totals + 2))
    result = fit(table, formula, priors={"p": "Beta(1, 1)"})
    oracles.assert_matches(result.draws, {"N": oracles.moments(totals, masses)})
    row = result.summary().loc["p[1]"]
    assert abs(row["mean"] - first) < oracles.Z * row["mcse"]


def test_a_prior_on_an_sd_is_cut_at_zero():
    result = fit(TABLE, "~ mass", priors={"mass_sd": dist.Normal(0.0, 30.0)})
    assert "restricted to 0 to inf" in result.priors["mass_sd"]
    assert result.draws["mass_sd"].min() > 0


def test_everything_fixed_leaves_a_negative_binomial():
    seen, p_seen = len(TABLE), 1 - 0.8**5
    exact = seen / p_seen, np.sqrt(seen * (1 - p_seen)) / p_seen
    oracles.assert_matches(fit(fixed={"p": 0.2}).draws, {"N": exact})


def test_known_abundance_leaves_a_beta():
    a = 1 + oracles.histories(TABLE).sum()
    mean = a / 502
    result = fit(fixed={"N": 100})
    oracles.assert_matches(result.draws, {"p": (mean, np.sqrt(mean * (1 - mean) / 503))})
    assert (result.draws["N"] == 100).all()


@pytest.mark.parametrize("table", [ch("100", "010", "001", "010"), ch("010"), ch("1", "1")])
def test_no_recaptures(table):
    with pytest.warns(jaxcr.FitWarning) as caught:
        result = fit(table)
    assert "no recaptures" in str(caught[0].message)
    assert np.isfinite(result.summary()).all(axis=None)
    with pytest.raises(jaxcr.ModelError, match="no posterior"):
        fit(table, priors={"N": "flat"})


@pytest.mark.slow
def test_no_recaptures_with_a_covariate():
    table = TABLE[oracles.histories(TABLE).sum(axis=1) == 1]
    with pytest.warns(jaxcr.FitWarning) as caught:
        result = fit(table, "~ mass")
    assert "no recaptures" in str(caught[0].message)
    assert np.isfinite(result.summary()).all(axis=None)


@pytest.mark.long
def test_a_population_far_from_its_sample_is_no_mode():
    """There the few that can be caught lie beyond the nodes, 14 sd above the mean."""
    table = TABLE[oracles.histories(TABLE).sum(axis=1) == 1]
    near, far = np.array([-3, 0, 40, np.log(9)]), np.array([-50, 60, -230, np.log(18)])
    with jax.enable_x64(True):
        target = jaxcr.Closed("~ mass")._bind(jaxcr.read_histories(table)).offers.marginal
        for rule in target, target.refined(), target.refined().refined():
            assert rule.evaluate(far)[0] < rule.evaluate(near)[0] - 100


def test_one_group_with_no_recaptures():
    table = ch("110", "011", "100", "010", "001", freq=[300, 300, 2, 2, 2], group=list("aabbb"))
    with pytest.warns(jaxcr.FitWarning) as caught:
        fit(table, "~ group")
    assert any("barely bound N in a group" in str(warning.message) for warning in caught)


def test_everything_caught():
    summary = fit(ch(*["11111"] * 40)).summary()
    assert list(summary.loc["N", ["q2.5", "q97.5"]]) == [40, 40]
    assert np.isfinite(summary).all(axis=None)


@pytest.mark.parametrize("method", ["exact", "marginal"])
@pytest.mark.long
def test_fifty_occasions_one_empty_and_an_animal_first_caught_on_the_last(method):
    table = oracles.plain_study(80, *[0.03] * 20, 0.0, *[0.03] * 29)
    table = pd.concat([table, oracles.frame(np.eye(50, dtype=bool)[-1:])])
    totals = np.arange(len(table), 1000.0)
    masses = oracles.cells_posterior(table, totals, -np.log(totals), by_time=True)
    data = jaxcr.read_histories(table)
    result = jaxcr.fit(
        jaxcr.Closed("~ time", priors={"p": "Beta(1, 1)"}), data, method=method, draws=4000, seed=1
    )
    oracles.assert_matches(result.draws, {"N": oracles.moments(totals, masses)})


def test_an_unsampled_occasion_is_as_if_it_were_not_there():
    plain, gap = fit(TABLE, "~ time"), fit(TABLE.assign(y0="."), "~ time")
    assert gap.draws.equals(plain.draws)


def test_a_bounded_prior_that_binds():
    with pytest.warns(jaxcr.FitWarning, match="largest value that its prior allows"):
        fit(priors={"N": dist.DiscreteUniform(0, len(TABLE) + 8)})


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("~ mas", {}, "'mas'.*Did you mean 'mass'"),
        ("~ same", {}, "same is constant"),
        ("~ mass + double", {}, "'double' is constant in these data, or collinear"),
        ("~ time + Time", {}, "'Time' is constant in these data, or collinear"),
        ("~ time * b", {}, "collinear"),
        ("~ group", {}, "not in groups"),
        ("~ log(mass)", {}, "lognormal"),
        ("~ I(mass * Time)", {}, "mass:Time"),
        ("~ log(time)", {}, "has labels"),
        ("~ C(mass)", {}, "the limit is 50"),
        ("~ mass", {"covariates": {"mass": "normel"}}, "Did you mean 'normal'"),
        ("~ mass", {"covariates": {"mas": "normal"}}, "Did you mean 'mass'"),
        ("~ mass", {"covariates": {"mass": "random-walk"}}, "cannot be random-walk"),
        ("~ mass", {"priors": {"mass_sdd": dist.HalfNormal(1)}}, "Did you mean 'mass_sd'"),
        ("~ mass", {"priors": {"p": dist.Beta(1, 1)}}, "one coefficient per cell"),
        ("~ mass", {"priors": {"p_mass": 0.5}}, "fixed="),
        ("~ mass", {"priors": {"p_mass": dist.Poisson(1)}}, "is discrete"),
        ("~ mass", {"priors": {"mass_sd": dist.Uniform(-2, -1)}}, "lies outside"),
        ("~ mass", {"fixed": {"mass_sd": 0}}, "strictly between 0 and inf"),
        ("~ mass", {"fixed": {"p_mass": np.nan}}, "must lie"),
        ("~ time", {"priors": {"p": dist.Beta(np.ones(3), 1)}}, "has the shape"),
        ("~ 1", {"fixed": {"p": 0.5, "p_Intercept": 0}}, "not both"),
        ("~ 1", {"fixed": {"p": 0.5}, "priors": {"p": dist.Beta(1, 1)}}, "in both"),
        ("~ 1", {"fixed": {"N": 5}}, "at least"),
        ("~ 1", {"priors": {"N": "uniform"}}, "'1/N', 'flat' or a distribution"),
        ("~ 1", {"priors": {"N": dist.Uniform(0, 500)}}, "discrete"),
        ("~ 1", {"priors": {"N": dist.DiscreteUniform(1, 5)}}, "fewer animals"),
        ("~ 1", {"priors": {"N": dist.DiscreteUniform(1, 10**7)}}, "Use 'flat'"),
        ("~ 1", {"priors": [1]}, "takes a dict"),
    ],
)
def test_mistakes_in_the_model(formula, settings, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        fit(TABLE.assign(same=1, double=2 * TABLE["mass"]), formula, **settings)


@pytest.mark.parametrize(
    ("text", "formula", "message"),
    [
        ("y1,y2\n1,0\n1,2\n", "~ 1", "line 3, column 'y2': '2'"),
        ("y1,y2\n1,0\n1,NA\n", "~ 1", "line 3, column 'y2': occasion 2 is missing"),
        (
            "y1,y2,mass\n1,0,3\n1,1,4g\n0,1,5\n",
            "~ mass",
            "line 3, column 'mass': '4g' is not a number",
        ),
        ("y1,y2,m1,m2\n1,0,3.5,0\n1,1,4.5,5.5\n", "~ m", "line 2, column 'm2': 0 is given for"),
    ],
)
def test_mistakes_in_the_data(write, text, formula, message):
    with pytest.raises(jaxcr.DataError, match=message):
        fit(write(text), formula)


def test_a_table_that_was_not_read():
    with pytest.raises(jaxcr.DataError, match="read_histories"):
        jaxcr.fit(jaxcr.Closed(), TABLE)


def test_a_number_with_two_values_is_normal_only_with_a_warning():
    table = TABLE.assign(mass=(TABLE["mass"] > 40).astype(int))
    assert fit(table, "~ mass").model.covariates == {"mass": "empirical"}
    with pytest.warns(jaxcr.FitWarning, match="only two values"):
        fit(table, "~ mass", priors={"N": "flat"})


def test_replicates_depend_on_their_place_alone():
    model, truth = jaxcr.Closed(), {"N": 50, "p": 0.3}
    two, three = (jaxcr.simulate(model, truth, occasions=4, replicates=k, seed=1) for k in (2, 3))
    np.testing.assert_array_equal(two[1].histories, three[1].histories)
    assert not np.array_equal(three[1].histories, three[2].histories)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"N": 50}, "needs a value for p_Intercept"),
        ({"n": 50}, "Did you mean 'N'"),
        ({"N": 5, "p": 2}, "between"),
    ],
)
def test_mistakes_in_the_truth(truth, message):
    with pytest.raises(jaxcr.ModelError, match=message):
        jaxcr.simulate(jaxcr.Closed(), truth, occasions=3)
