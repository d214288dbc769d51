"""What a released version saved must open, whole, in every later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.families import FAMILIES
from jaxcr.results.storage import FORMAT_VERSION
from tests.saved.make import DEFAULTS, DEFAULTS_SPEC, SPEC, facts

HERE = Path(__file__).parent
FITS, STUDIES = sorted(HERE.glob("format*/*.nc")), sorted(HERE.glob("format*/study"))
RELEASED = [file for file in FITS if file.parent.name in ("format1", f"format{FORMAT_VERSION}")]
# The formats in which each had a uniform prior on each of several cells, or another on z.
UNDER_OLD_PRIORS = {
    **dict.fromkeys(["Closed", "Distance", "MtAlpha", "Multistate", "CJS"], (1, 2, 3, 4)),
    **dict.fromkeys(["KnownFate", "RobustDesign"], (4,)),
}
each_fit = pytest.mark.parametrize("file", FITS, ids=lambda x: f"{x.parent.name}-{x.stem}")


def recorded(path):
    return json.loads((path.parent / "facts.json").read_text())


def test_each_family_has_a_file_in_the_present_format():
    assert {x.stem for x in FITS if x.parent.name == f"format{FORMAT_VERSION}"} == set(FAMILIES)


@each_fit
def test_a_fit_opens_and_can_be_saved_again(file, tmp_path):
    fit, wanted = jaxcr.load(file), recorded(file)["fits"][file.stem]
    if (file.parent.name, file.stem) == ("format1", "Closed"):
        explicit = "'~ mass + sex', independent_covariates=True"
        wanted["model"] = wanted["model"].replace("'~ mass + sex'", explicit)
    assert facts(fit) == wanted | {"means": pytest.approx(wanted["means"])}
    fit.save(tmp_path / "again.nc")
    assert str(jaxcr.load(tmp_path / "again.nc")) == str(fit)


@each_fit
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_a_fit_is_extended_under_its_own_priors_or_not_at_all(file):
    fit = jaxcr.load(file)
    if int(file.parent.name[-1]) in UNDER_OLD_PRIORS.get(file.stem, ()):
        with pytest.raises(jaxcr.ModelError, match="fit it again"):
            fit.extend(30)
        return
    longer = fit.extend(30)
    assert longer.draws.sizes["draw"] == 50
    assert longer.draws.isel(draw=slice(20)).equals(fit.draws)


@pytest.mark.parametrize("file", RELEASED, ids=lambda x: f"{x.parent.name}-{x.stem}")
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_a_fit_can_be_reported(file, tmp_path):
    jaxcr.load(file).report(tmp_path / "fit.html")
    assert "<img" in (tmp_path / "fit.html").read_text()


@pytest.mark.parametrize("folder", STUDIES, ids=lambda x: x.parent.name)
def test_a_study_opens_and_resumes(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "study")
    for study in jaxcr.load(copy), jaxcr.run_study(SPEC, copy):
        assert study.complete
        np.testing.assert_allclose(study.table["bias"].fillna(0), recorded(folder)["bias"])
    assert len(list((copy / "checkpoints").iterdir())) == 1


@pytest.mark.parametrize("name", DEFAULTS)
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_a_fit_keeps_the_model_that_it_was_fitted_with(name, tmp_path):
    file = HERE / "defaults1" / f"{name}.nc"
    jaxcr.load(file).save(tmp_path / "again.nc")
    fit, wanted = jaxcr.load(tmp_path / "again.nc"), recorded(file)["fits"][name]
    assert float(fit.log_likelihood().sum()) == pytest.approx(wanted["log_likelihood"], rel=1e-6)
    if "sex" in repr(fit.model):  # Each sex had a uniform prior.
        with pytest.raises(jaxcr.ModelError, match="fit it again"):
            fit.extend(30)
        return
    longer = fit.extend(30)
    assert dict(longer.priors) == wanted["priors"]
    assert list(longer.summary().index) == list(wanted["means"])


@pytest.mark.filterwarnings("ignore:2 of 4 fits have warnings")  # Those that were saved.
def test_a_study_is_finished_under_the_defaults_that_it_was_begun_with(tmp_path):
    folder = HERE / "defaults1" / "study"
    copy = shutil.copytree(folder, tmp_path / "study")
    assert not jaxcr.load(copy).complete
    for study in jaxcr.run_study(DEFAULTS_SPEC, copy), jaxcr.load(copy):
        assert study.spec["models"]["days"]["typical_interval"] == 1
        errors = study.replicates.groupby("parameter", sort=False)["mcse"].mean()
        gaps = study.table["bias"].fillna(0) - recorded(folder)["bias"]
        assert (gaps.abs() < 3 * errors.to_numpy()).all()


@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
@pytest.mark.parametrize(
    ("model", "truth", "design"),
    [
        ({"p": "~ time"}, {"N": 60, "p": 0.4}, {"occasions": 3}),
        (
            {"family": "multistate", "phi": "~ 1", "p": "~ 1", "intervals": [1, 3, 1]}
            | {"priors": {"psi": "Dirichlet([1, 1])"}},
            {"phi": 0.8, "p": 0.5, "psi": [[0.8, 0.2], [0.2, 0.8]]},
            {"occasions": 4, "releases": 20},
        ),
    ],
)
def test_a_study_is_not_resumed_under_another_model(model, truth, design, tmp_path, monkeypatch):
    spec = {
        "replicates": 2,
        "models": {"a": model},
        "truths": {"a": truth},
        "designs": {"a": design},
    }
    with monkeypatch.context() as earlier:
        earlier.setattr("jaxcr.study.checkpoints.FORMAT_VERSION", 3)
        earlier.setattr("jaxcr.study.checkpoints.EARLIER_DEFAULTS", {})
        jaxcr.run_study(spec, tmp_path, shard=(1, 2))
    with pytest.raises(jaxcr.ModelError, match="Run it again"):
        jaxcr.run_study(spec, tmp_path)
    assert len(jaxcr.load(tmp_path).replicates)


def test_a_fit_is_not_extended_under_a_corrected_likelihood(tmp_path, monkeypatch):
    table = pd.DataFrame({"ch": ["111", "110", "011", "100", "010"], "freq": [9, -9, 9, 9, 9]})
    with monkeypatch.context() as earlier:
        earlier.setattr("jaxcr.results.storage.FORMAT_VERSION", 4)
        jaxcr.fit(jaxcr.Pradel(), jaxcr.read_histories(table), seed=1).save(tmp_path / "old.nc")
    jaxcr.load(tmp_path / "old.nc").save(tmp_path / "again.nc")
    with pytest.raises(jaxcr.ModelError, match="now corrected"):
        jaxcr.load(tmp_path / "again.nc").extend(30)


@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_a_fit_keeps_the_cells_that_a_column_of_zeros_would_now_take_away():
    """0.1.0 fitted this on 8 x 8 cells, of which a column `habitat` gives half a 0."""
    fit = jaxcr.load(HERE / "defaults1" / "habitat_flag.nc")
    assert "<64 cells" in repr(fit.model)
    assert "<32 cells" in repr(jaxcr.SCR(habitat=fit.model.habitat))
