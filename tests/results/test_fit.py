import os
import pickle
from dataclasses import replace

import h5netcdf
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit

import jaxcr
from tests import oracles


@pytest.fixture(scope="module")
def fit():
    table = oracles.covariate_study(100, 0.0).copy()
    table["sex"] = np.resize(["=f", "$m_{", "=f"], len(table))
    table["remark"] = np.resize(["é/ü", None, "1"], len(table))
    data = jaxcr.read_histories(table, occasion_covariates={"rain": [0, 1, 0, 0, 2]})
    model = jaxcr.Closed(
        "~ time + sex + I(x / 2)",
        priors={"p_time": dist.Normal(np.zeros(4), 0.5), "N": "flat"},
        fixed={"x_sd": 1},
    )
    return jaxcr.fit(model, data, draws=1500, seed=1)


def test_draws_and_summary(fit):
    assert list(fit.draws) == [
        *(
            "N",
            "p_Intercept",
            "p_time",
            "p_sex",
            "p_I(x / 2)",
            "x_mean",
            "x_by_sex",
            "sex_prob",
            "p",
        )
    ]
    assert fit.draws["p"].dims == ("chain", "draw", "sex", "time")
    assert list(fit.draws["time"]) == [1, 2, 3, 4, 5]
    summary = fit.summary()
    assert list(summary) == [
        "mean",
        "sd",
        "median",
        "q2.5",
        "q97.5",
        "mcse",
        "ess",
        "r_hat",
        "ess_tail",
    ]
    assert summary.loc["p[=f, 3]", "mean"] == pytest.approx(
        fit.draws["p"].sel(sex="=f", time=3).mean()
    )
    assert summary.loc["N", "median"] == fit.draws["N"].median()


def test_report(fit):
    for part in ("animals, 5 occasions", "N: flat", "x_sd: fixed at 1", "marginal", "seed 1"):
        assert part in str(fit)
    assert f"N = {fit.draws['N'].median():.0f} (median)" in str(fit)


def test_p_and_predictions_follow_from_the_coefficients(fit):
    draws = fit.draws
    base = draws["p_Intercept"] + draws["p_time"].sel(p_time_level="3") + draws["p_sex"][..., 0]
    at_mean = expit(base + draws["p_I(x / 2)"] * draws["x_mean"] / 2)
    np.testing.assert_allclose(draws["p"].sel(sex="=f", time=3), at_mean)
    found = fit.predict({"time": [3, 3], "sex": "=f", "x": [-1, 2]})
    wanted = [float(expit(base + draws["p_I(x / 2)"] * x / 2).mean()) for x in (-1, 2)]
    np.testing.assert_allclose(found["mean"], wanted)
    with pytest.raises(jaxcr.DataError, match="needs a column 'x'"):
        fit.predict({"time": [3], "sex": "=f"})
    with pytest.raises(jaxcr.DataError, match="time must be one of 1, 2"):
        fit.predict({"time": [9], "sex": "=f", "x": 0})


def test_plot_keeps_labels_as_text(fit):
    figure = fit.plot()
    figure.canvas.draw()
    assert len(figure.axes) == len(fit.draws)
    assert figure.axes[0].get_xlabel() == "N (animals)"
    assert [label.get_text() for label in figure.axes[7].get_xticklabels()] == ["$m_{", "=f"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz(fit):
    import arviz

    exported = fit.to_arviz()
    ess = arviz.ess(exported, var_names=["N"])["N"]
    assert float(ess) == pytest.approx(fit.summary().loc["N", "ess"], rel=0.02)
    assert exported.sample_stats["acceptance"].shape == (4, 1500)


def test_a_saved_fit_opens_whole(fit, tmp_path):
    replace(fit, _doubts=("a doubt",)).save(tmp_path / "fit.nc")
    back = jaxcr.load(tmp_path / "fit.nc")
    assert str(back) == str(replace(fit, _doubts=("a doubt",)))
    assert back.draws.identical(fit.draws)
    assert back._stats.identical(fit._stats)
    assert back._provenance == fit._provenance
    assert str(back.data) == str(fit.data)
    pd.testing.assert_frame_equal(back.data.covariates, fit.data.covariates)
    assert jaxcr.fit(back.model, back.data, draws=1500, seed=back.seed).draws.equals(fit.draws)


def test_a_fit_can_cross_between_processes(fit):
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_a_failed_save_leaves_the_old_file(fit, write, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = write("old", "fit.nc")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*fit.nc"):
        fit.save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_files_that_cannot_be_loaded(fit, tmp_path, write):
    path = tmp_path / "fit.nc"
    with pytest.raises(jaxcr.DataError, match="no file"):
        jaxcr.load(path)
    fit.save(path)
    for content in b"y1,y2", path.read_bytes()[:5000]:
        with pytest.raises(jaxcr.DataError, match="damaged"):
            jaxcr.load(write(content))
    with h5netcdf.File(path, "a") as file:
        assert file.attrs["format_version"] == 5
        file.attrs["format_version"] = 6
    with pytest.raises(jaxcr.DataError, match="newer jaxcr"):
        jaxcr.load(path)
