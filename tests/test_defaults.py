"""What a model means where its user has said nothing, against known truths."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import jaxcr
from bench import defaults, sparse_studies
from jaxcr.api.sampling import settle
from jaxcr.hmm.moves import Spans
from jaxcr.inference.hardware import running_on
from tests import oracles

long = pytest.mark.long
BANDS = Path(jaxcr.__file__).parent / "examples" / "bands.csv"


def fit(model, data, **settings):
    return jaxcr.fit(model, data, seed=1, **settings)


def study(name):
    """The first replicate of a row of the benchmark: its model, its data and its truth."""
    row = sparse_studies.ROWS[name]
    table, truth = row.simulate(np.random.default_rng(0))
    return row.model, row.read(table), truth


def assert_near(draws, truth):
    assert abs(np.mean(draws) - truth) < 3 * np.std(draws)


def assert_alike(one, other):
    """Two sets of draws, of which at least a twentieth are as good as independent."""
    errors = (np.std(own) / np.sqrt(np.size(own) / 20) for own in (one, other))
    assert abs(np.mean(one) - np.mean(other)) < oracles.Z * np.hypot(*errors)


@pytest.mark.parametrize(
    ("formula", "method"), [("~ time", "auto"), ("~ 0 + time", "auto"), ("~ time", "gibbs")]
)
def test_cells_have_one_level_and_normal_differences(formula, method):
    table = oracles.plain_study(30, 0.1, 0.5, 0.8)
    seen, hits = len(table), oracles.histories(table).sum(axis=0)
    logits = np.stack(np.meshgrid(*[np.linspace(-7, 6, 90)] * 3), axis=-1).reshape(-1, 3)
    level, p = logits.mean(axis=1), special.expit(logits)
    p_seen = 1 - np.prod(1 - p, axis=1)
    log_prior = stats.logistic.logpdf(level) - np.sum((logits.T - level) ** 2, axis=0) / 1.5**2 / 2
    log_likelihood = np.log(p) @ hits + np.log1p(-p) @ (seen - hits) - seen * np.log(p_seen)
    weights = oracles.normalise(log_prior + log_likelihood)
    mean, between = oracles.moments(seen / p_seen, weights)
    sd = np.sqrt(between**2 + weights @ (seen * (1 - p_seen) / p_seen**2))
    draws = fit(jaxcr.Closed(formula), jaxcr.read_histories(table), method=method).draws
    found = draws.assign(first=draws["p"].isel(time=0))
    oracles.assert_matches(found, {"N": (mean, sd), "first": oracles.moments(p[:, 0], weights)})


def test_the_exact_method_gives_the_prior_to_paste():
    data = jaxcr.read_histories(oracles.plain_study(30, 0.1, 0.5, 0.8))
    with pytest.raises(jaxcr.ModelError, match=r"priors=\{'p': 'Beta\(1, 1\)'\}"):
        fit(jaxcr.Closed("~ time"), data, method="exact")
    assert fit(jaxcr.Closed("~ time", priors={"p": "Beta(1, 1)"}), data).method == "exact"


@pytest.mark.parametrize(
    "name",
    ["nights10", pytest.param("long-tail", marks=long)],
)
def test_intervals_cover(name):
    assert defaults.is_enough(defaults.covers(defaults.intervals(sparse_studies.ROWS[name], 30)))


@pytest.mark.parametrize(
    "name",
    [
        *("skewed", "harvest", "uneven-years", "rounded"),
        *(pytest.param(k, marks=long) for k in ("sites", "codes", "robust-sex")),
        *(
            pytest.param(k, marks=pytest.mark.slow)
            for k in ("collars", "robust-mixture", "cover", "spatial-harvest")
        ),
    ],
)
def test_a_study_gives_its_truth_with_no_warning(name):
    model, data, truth = study(name)
    assert_near(sparse_studies.ROWS[name].reported(fit(model, data).draws), truth)


def test_a_skewed_covariate_is_normal_only_by_name_or_for_the_methods_that_need_it(tmp_path):
    model, data, _ = study("skewed")
    fit(model, data, draws=1000).save(tmp_path / "fit.nc")
    saved = jaxcr.load(tmp_path / "fit.nc")
    assert saved.model.covariates == {"mass": "empirical"}
    assert "mass is not normal" in str(saved.extend(100))
    assert jaxcr.fit_many(model, [data], seed=1)[0].model.covariates == {"mass": "empirical"}
    assert not settled(model, data, "mcwm").covariates
    with pytest.warns(jaxcr.FitWarning, match="decides the answer"):
        assert "mass_mean" in fit(jaxcr.Closed("~ mass", covariates={"mass": "normal"}), data).draws


def test_a_skewed_covariate_with_missing_values_is_lognormal():
    table, _ = sparse_studies.skewed(np.random.default_rng(0))
    data = jaxcr.read_histories(table.assign(mass=table["mass"].mask(table.index % 20 == 0)))
    assert settled(jaxcr.Closed("~ mass"), data).covariates == {"mass": "lognormal"}


@pytest.mark.parametrize(
    ("header", "formula", "is_label"),
    [
        ("site", "~ site", True),
        ("Plot_No", "~ Plot_No", True),
        ("observer", "~ observer", True),
        ("trap_type", "~ trap_type", True),
        ("site", "~ I(site)", False),
        ("observers", "~ observers", False),
        ("site_area", "~ site_area", False),
        ("humid", "~ humid", False),
    ],
)
def test_which_whole_numbers_are_labels(header, formula, is_label):
    table, _ = sparse_studies.coded_sites(np.random.default_rng(0))
    data = jaxcr.read_histories(table.rename(columns={"site": header}))
    kinds = settled(jaxcr.Closed(formula), data).covariates
    assert (kinds.get(header) == "categorical") == is_label


def test_the_observers_of_occasions_are_labels():
    table = oracles.plain_study(60, *[0.3] * 6)
    data = jaxcr.read_histories(table, occasion_covariates={"observer": [1, 2, 3, 1, 2, 3]})
    assert settled(jaxcr.Closed("~ observer"), data).covariates == {"observer": "categorical"}


def settled(model, data, method="auto"):
    with running_on():
        return settle(model, data, method).model


@pytest.mark.slow
def test_the_unmarked_of_a_robust_design_grow_shyer():
    """Following them from entry, with a distribution of sex, agrees with assuming none."""
    model, data, _ = study("robust-sex")
    followed = fit(
        jaxcr.RobustDesign(p="~ sex", leave=None, priors={"sex_prob": "Dirichlet([1, 1])"}), data
    )
    assert followed.model.entry
    one, other = (own.summary().filter(like="N_t", axis=0) for own in (followed, fit(model, data)))
    assert (abs(one["median"] - other["median"]) < 0.5 * other["sd"]).all()
    assert not followed.check().flagged


@pytest.mark.parametrize("lengths", [[1, 2, 5], [1.5, 0.25, 37.0]])
def test_powers_of_moves(lengths):
    moves = np.array([[0.9, 0.07, 0.03], [0.02, 0.95, 0.03], [0.1, 0.0, 0.9]])
    found = Spans.build(np.array(lengths, float)).power(np.tile(moves, (3, 1, 1)), np)
    wanted = [linalg.fractional_matrix_power(moves, length).real for length in lengths]
    bend = np.linalg.norm(linalg.logm(moves), np.inf) ** 2 / 8  # The most that a chord is out by.
    np.testing.assert_allclose(found, wanted, atol=bend if np.any(np.mod(lengths, 1)) else 1e-12)


@pytest.mark.parametrize(
    "family", ["Multistate", "LiveDead", pytest.param("RobustDesign", marks=long)]
)
def test_a_long_interval_is_like_several_with_no_visit(family):
    """Yearly moves are recovered from a yearly study of which two visits are struck out."""
    rates = {"phi": 0.85, "p": 0.5}
    if family == "RobustDesign":
        truth, design = rates | {"leave": 0.2, "stay_away": 0.7}, {"secondary": [2] * 6}
    elif family == "LiveDead":
        truth, design = {"S": 0.85, "p": 0.5, "r": 0.3, "F": 0.8}, {"occasions": 6}
    else:
        truth, design = rates | {"psi": [[0.8, 0.2], [0.1, 0.9]]}, {"occasions": 6}
    make = partial(getattr(jaxcr, family), **({"phi": "~ 1", "p": "~ 1"} if "psi" in truth else {}))
    yearly = jaxcr.simulate(make(), truth, releases=1500, seed=0, **design)
    each = yearly.histories.reshape(len(yearly.counts), -1, 2 if "secondary" in design else 1)
    visits, reading = [0, 1, 4, 5], {}
    if family == "LiveDead":  # A death is found between visits, and the last column is the end.
        deaths = np.add.reduceat(each[:, 1:, 0] == 2, visits, axis=1)
        histories = np.dstack([each[:, visits, 0] == 1, deaths]).reshape(len(each), -1)
        is_kept, reading = (
            each[:, [2, 3], 0].any(axis=1) <= each[:, :2, 0].any(axis=1),
            {"layout": "live-dead"},
        )
    else:
        histories = each[:, visits].reshape(len(each), -1)
        is_kept = histories.any(axis=1)
        reading = {"secondary": [2] * 4} if "secondary" in design else {}
    texts = ["".join(map(str, row)) for row in histories[is_kept] * 1]
    data = jaxcr.read_histories(
        pd.DataFrame({"ch": texts, "freq": yearly.counts[is_kept]}), **reading
    )
    draws = fit(make(intervals=[1, 3, 1, 1][: 3 + (family == "LiveDead")]), data).draws
    for name in truth.keys() & {"leave", "stay_away", "F"}:
        assert_near(draws[name].values, truth[name])
    if "psi" in truth:
        assert_near(draws["psi"].values[..., 0, 1], 0.2)


@long
def test_recruitment_does_not_depend_on_the_unit_of_time():
    """The study is so small that the priors matter."""
    data = jaxcr.simulate(
        jaxcr.Pradel(), {"N": 25, "phi": 0.7, "p": 0.5, "f": 0.4}, occasions=3, seed=0
    )
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        years, days = (fit(jaxcr.Pradel(intervals=unit), data) for unit in (1, 365))
    assert_alike(np.log(years.draws["growth"].values), 365 * np.log(days.draws["growth"].values))
    assert_alike(*(own.log_likelihood(500).sum("row").values for own in (years, days)))


@long
def test_a_spatial_model_does_not_depend_on_the_unit_of_effort():
    (captures, cameras), _ = sparse_studies.long_deployments(np.random.default_rng(0))
    cameras["cover"] = np.resize(["open", "closed"], len(cameras))
    factors = []
    for effort in 1, 100:
        data = jaxcr.read_spatial(
            captures, cameras.assign(effort=effort), detector="count", unit="km"
        )
        fits = {k: fit(jaxcr.SCR(baseline=k, buffer=3), data) for k in ("~ 1", "~ cover")}
        table = jaxcr.compare(fits, by="evidence")
        factors.append((table["log_evidence"].diff().iloc[1], table["log_evidence_error"]))
    (one, errors), (other, more) = factors
    assert abs(one - other) < oracles.Z * np.linalg.norm([*errors, *more])


@long
def test_a_default_buffer_is_widened_and_the_users_is_not():
    model, data, truth = study("roaming")
    widened = fit(model, data)
    assert widened.model.buffer > 3 * widened.summary().loc["sigma[m]", "median"]
    assert_near(widened.draws["D_expected"].values, truth)
    with pytest.warns(jaxcr.FitWarning, match="too narrow"):
        assert fit(replace(model, buffer=3), data).model.buffer == 3


def test_distances_on_an_edge_go_to_both_sides():
    table = pd.DataFrame({"distance": [0, 0, 5, *[10] * 6, 15, 20, 20]})
    for more, wanted in ([], [6, 6]), ([25], [6, 5]):
        whole = pd.concat([table, pd.DataFrame({"distance": more})]).astype(float)
        near = jaxcr.read_distances(whole, bands=[0, 10, 20])._measured.near
        assert [np.sum(near == edge) for edge in (0, 10)] == wanted


def test_a_default_curve_is_written_out_and_a_named_one_is_kept():
    model, data, _ = study("groups")
    assert settled(model, data).sigma == "~ log(size)"
    assert settled(jaxcr.Distance(sigma="~ 1"), data).sigma == "~ 1"
    model, data, _ = study("long-tail")
    assert settled(model, data).detection == "HR"
    assert settled(jaxcr.Distance("HN"), data).detection == "HN"
    assert settled(jaxcr.Distance(priors={"sigma": "Uniform(1, 500)"}), data).detection == "HN"


@pytest.mark.parametrize("model", [jaxcr.JollySeber(), jaxcr.Pradel(), jaxcr.RobustDesign()])
def test_no_recaptures_are_refused_at_once(model):
    table = pd.DataFrame({"ch": ["1000", "0100", "0010", "0001"], "freq": 10})
    periods = {"secondary": [2, 2]} if isinstance(model, jaxcr.RobustDesign) else {}
    with pytest.raises(jaxcr.DataError, match="no recaptures"):
        fit(model, jaxcr.read_histories(table, **periods))


def test_periods_of_one_night_cannot_show_who_is_away():
    data = jaxcr.read_histories(oracles.plain_study(60, *[0.4] * 4), secondary=[1] * 4)
    with pytest.raises(jaxcr.DataError, match="leave=None"):
        fit(jaxcr.RobustDesign(), data)


@long
def test_a_slow_sampler_goes_on_until_it_has_converged():
    found = fit(jaxcr.BandReadError(validation=(8, 9)), jaxcr.read_histories(BANDS))
    assert found.summary()["r_hat"].max() <= 1.01
    assert found.summary()[["ess", "ess_tail"]].min(axis=None) >= 400


def test_a_comparison_is_weighted_by_prediction_unless_evidence_is_asked_for():
    data = jaxcr.read_histories(oracles.plain_study(80, 0.25, 0.3, 0.4))
    fits = {p: fit(jaxcr.Closed(p), data, draws=1000) for p in ("~ 1", "~ time")}
    table, by_evidence = jaxcr.compare(fits), jaxcr.compare(fits, by="evidence")
    np.testing.assert_allclose(table["weight"], special.softmax(table["elpd"]))
    np.testing.assert_allclose(table["probability"], by_evidence["weight"])
    means = [own.pmf() @ own.pmf().index for own in fits.values()]
    for own in table, by_evidence:
        assert own.average.loc["N", "mean"] == pytest.approx(own["weight"] @ means)
