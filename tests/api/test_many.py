"""Many data sets in batches."""

import pickle
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import logit

import jaxcr
from jaxcr.api import many
from jaxcr.inference import batching, policy
from tests import oracles, studies
from tests.inference import test_modes

TABLES = [oracles.covariate_study(70 + 2 * k, -1.5, seed=k) for k in range(20)]
SETS = [jaxcr.read_histories(table) for table in TABLES]


def fit_many(datasets=SETS, **settings):
    return jaxcr.fit_many(studies.MEAN_ONLY, datasets, seed=1, **settings)


@cache
def plain():
    return fit_many()


def test_each_data_set_gets_its_own_posterior():
    assert len({len(table) for table in TABLES}) > 10
    for fit, table, data in zip(plain(), TABLES, SETS, strict=True):
        assert fit.data is data
        oracles.assert_matches(fit.draws, studies.mean_only_exact(table))
    summary = plain().summary()
    assert summary["ess"].min() >= 1000
    assert summary.loc[(7, "N"), "mean"] == plain()[7].summary().loc["N", "mean"]
    assert (plain().status["seconds"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", studies.POPULATION_METHODS)
def test_every_method(method):
    fits = fit_many(SETS[:6], method=studies.POPULATION_METHODS[method])
    for fit, table in zip(fits, TABLES, strict=False):
        assert method.startswith(fit.method)
        oracles.assert_matches(fit.draws, studies.mean_only_exact(table), studies.allowance(method))


def test_bad_data_sets_are_flagged_and_spoil_no_other():
    sets = [*SETS[:15]]
    sets[0], sets[5], sets[9] = "voles.csv", jaxcr.read_histories(TABLES[5].drop(columns="x")), None
    sets[3] = jaxcr.read_histories(TABLES[3].eval("x = x - 50"))
    with pytest.warns(jaxcr.FitWarning, match="Of 15 data sets, 3 failed and 1 have") as caught:
        fits = fit_many(sets)
    assert len(caught) == 1
    assert list(np.flatnonzero(fits.status["failed"])) == [0, 5, 9]
    assert list(np.flatnonzero(fits.status["flagged"])) == [3]
    assert not fits[5]
    with pytest.raises(AttributeError, match=r"failed.*not a covariate"):
        fits[5].summary()
    assert set(fits.summary().index.get_level_values("dataset")) == set(range(15)) - {0, 5, 9}
    for k in set(range(15)) - {0, 3, 5, 9}:
        assert fits[k].draws.equals(plain()[k].draws)


def test_chains_too_short_are_flagged_and_an_ess_is_run_to():
    with pytest.warns(jaxcr.FitWarning, match="0 failed and 2 have warnings"):
        assert fit_many(SETS[:2], draws=20).status["message"].str.contains("too few").all()
    assert fit_many(SETS[:2], ess=9000).summary()["ess"].between(9000, 20_000).all()


@pytest.mark.long
def test_a_stream_is_read_only_as_fast_as_it_is_reduced(caplog):
    plain()
    taken, reduced, ahead = [0], [0], []

    def stream():
        for k in range(400):
            taken[0] += 1
            yield SETS[k % 20]

    def reduce(fit):
        reduced[0] += 1
        ahead.append(taken[0] - reduced[0])
        return float(fit.draws["N"].mean())

    with jax.log_compiles():
        means = fit_many(stream(), reduce=reduce)
    assert not [record for record in caplog.records if "ompil" in record.message]
    assert np.median(ahead) < 150
    assert list(means[:20]) == [float(fit.draws["N"].mean()) for fit in plain()]
    assert len(set(means[::20])) > 15, "equal data sets must not share their random numbers"


@pytest.mark.slow
def test_processes_give_the_same_fits():
    fits = fit_many(processes=2)
    for fit, alone, data in zip(fits, plain(), SETS, strict=True):
        assert fit.data is data
        assert fit.draws.equals(alone.draws)
        assert str(fit) == str(alone)


@pytest.mark.long
def test_an_error_in_reduce_ends_the_run():
    with pytest.raises(ZeroDivisionError):
        fit_many(SETS * 50, reduce=lambda fit: 1 / 0)


def test_a_fit_of_many_is_saved_whole(tmp_path):
    plain()[3].save(tmp_path / "fit.nc")
    assert str(jaxcr.load(tmp_path / "fit.nc")) == str(plain()[3])
    assert "data set 3 of many" in str(plain()[3])


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"datasets": SETS[0]}, jaxcr.DataError, "a list of data sets"),
        ({"datasets": TABLES[:2]}, jaxcr.DataError, "read_histories"),
        ({"method": "nut"}, jaxcr.ModelError, "Did you mean 'nuts'"),
        ({"method": "exact"}, jaxcr.ModelError, "does not suit"),
        ({"method": ["auto"]}, jaxcr.ModelError, "as many data sets"),
        ({"dtype": "float16"}, jaxcr.ModelError, "dtype is"),
        ({"ess": 10}, jaxcr.ModelError, "ess must be"),
    ],
)
def test_mistakes(settings, error, message):
    with pytest.raises(error, match=message):
        fit_many(**settings)


def test_a_kernel_steps_many_data_sets_together():
    """They are padded to two sizes, and must come back in their own order."""
    tables = [TABLES[0], oracles.covariate_study(400, -1.5, seed=0), TABLES[9]]
    kernel = jaxcr.kernel(studies.MEAN_ONLY, list(map(jaxcr.read_histories, tables)), "marginal")

    def chain(key):
        def step(state, key):
            state = kernel.step(key, state)
            return state, kernel.read(state)

        return jax.lax.scan(step, kernel.init(key), jax.random.split(key, 1500))[1]

    with jax.enable_x64(True):
        draws = jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4)))
    assert draws["N"].shape == (4, 1500, 3)
    for row, table in enumerate(tables):
        of_one = xr.Dataset({k: (("chain", "draw"), x[..., row]) for k, x in draws.items()})
        oracles.assert_matches(of_one, studies.mean_only_exact(table))


def test_what_follows_from_each_data_set_in_a_kernel_is_its_own():
    truth = {"phi": 0.8, "p": 0.9, "entry": [0.7, 0.1, 0.1, 0.1]}
    sets = [
        jaxcr.simulate(jaxcr.JollySeber(), truth | {"N": total}, occasions=4, seed=0)
        for total in (300, 40)
    ]
    kernel = jaxcr.kernel(jaxcr.JollySeber(), sets, "marginal")
    alive = jax.jit(lambda key: kernel.read(kernel.init(key))["N_t"])(jax.random.key(0))
    caught = np.array([data.counts @ data.histories for data in sets])
    assert ((caught <= alive) & (alive <= 2 * caught)).all()


@pytest.mark.long
def test_a_batch_weighs_several_modes():
    for fit in jaxcr.fit_many(test_modes.THREE, [test_modes.ONE_ANIMAL] * 3, seed=1):
        test_modes.assert_is_the_mixture(fit)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
@pytest.mark.parametrize(
    ("released", "again"),
    [(600, 240), (25, 22)],
    ids=["a ridge", "a ridge with long arms"],
)
def test_a_batch_follows_a_ridge_to_its_ends(released, again):
    """With two occasions only phi p is known. The oracle is a grid."""
    table = pd.DataFrame({"ch": ["11", "10"], "freq": [again, released - again]})
    phi, p = np.meshgrid(*[(np.arange(2000) + 0.5) / 2000] * 2)
    weights = oracles.normalise(again * np.log(phi * p) + (released - again) * np.log1p(-phi * p))
    exact = {"phi": oracles.moments(phi, weights), "logit": oracles.moments(logit(phi), weights)}
    for fit in jaxcr.fit_many(jaxcr.CJS(), [jaxcr.read_histories(table)] * 4, seed=1):
        oracles.assert_matches({"phi": fit.draws["phi"], "logit": logit(fit.draws["phi"])}, exact)
        assert "cannot separate phi, p" in fit.warnings[0]


def test_a_usual_fit_is_two_calls_and_is_built_when_looked_at(
    monkeypatch,
):
    plain()
    calls, call = [], batching._call
    monkeypatch.setattr(batching, "_call", lambda *given: calls.append(1) or call(*given))
    fits = fit_many(SETS[:3])
    summary = fits.summary().drop(columns="flagged")
    assert len(calls) == 2  # The second checks the rule.
    assert not any(isinstance(result, jaxcr.Fit) for result in fits._results)
    assert fits[2] is fits[-1] is fits[1:][1]
    afresh = replace(fits[2], _checks=None, _known_rows=None)
    pd.testing.assert_frame_equal(summary.loc[2], afresh.summary(), check_names=False, rtol=1e-4)


def test_beyond_a_budget_only_summaries_are_kept_and_the_same_draws_are_made_again(monkeypatch):
    monkeypatch.setattr(many, "_MOST_BYTES", 0)
    fits = pickle.loads(pickle.dumps(fit_many()))
    assert all(isinstance(result, many.Summarised) for result in fits._results)
    pd.testing.assert_frame_equal(fits.summary(), plain().summary())
    for place in -1, 2, 3:
        xr.testing.assert_identical(fits[place].draws, plain()[place].draws)
        np.testing.assert_array_equal(fits[place].data.histories, SETS[place].histories)
    assert isinstance(fits._results[1], many.Summarised)


def test_a_batch_tunes_its_paths_within_their_program(monkeypatch):
    monkeypatch.setattr("jaxcr.inference.hmc.method.warm_up", None)
    for fit, table in zip(fit_many(SETS[:3], method="hmc"), TABLES, strict=False):
        oracles.assert_matches(fit.draws, studies.mean_only_exact(table))
        assert 0.7 < fit._stats["acceptance"].mean() < 0.97
        assert np.ptp(fit._stats["step_size"].values) == 0


@pytest.mark.long
def test_a_batch_of_spatial_studies_is_as_its_fits_alone():
    model, (x, y) = jaxcr.SCR(buffer=3), np.indices((6, 6)).reshape(2, -1)
    array = {"detectors": {"detector": range(36), "x": x, "y": y}, "detector": "proximity"}
    truth = {"N": 120, "baseline": 0.3, "sigma": 0.6}
    sets = jaxcr.simulate(model, truth, occasions=5, unit="km", replicates=4, seed=1, **array)
    fits = jaxcr.fit_many(model, sets, seed=1)
    assert any(fit.draws.sizes["draw"] == policy.stacked_draws(1000, 4) for fit in fits)
    for fit, data in zip(fits, sets, strict=True):
        alone = jaxcr.fit(model, data, seed=2, draws=10_000).summary()
        exact = {name: alone.loc[name, ["mean", "sd"]] for name in truth}
        oracles.assert_matches(fit.draws, exact)
