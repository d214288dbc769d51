"""What every registered family must do. A new one brings an example, and an oracle of its own."""

import dataclasses
import inspect
from functools import cache

import matplotlib.pyplot as plt
import pytest

import jaxcr
from jaxcr.families import FAMILIES
from jaxcr.study.truth import true_scalars
from tests import found_dead
from tests.saved.make import STUDIES

_FINDS = found_dead.FoundDead(), {"phi": 0.6, "p": 0.5, "r": 0.3}, {"occasions": 4, "releases": 40}
EXAMPLES = {
    type(model).__name__: (model, truth, design) for model, truth, design in (*STUDIES, _FINDS)
}

pytestmark = pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")  # The examples are small.
each_family = pytest.mark.parametrize("name", [*FAMILIES, found_dead.FAMILY.name])


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, found_dead.FAMILY.name, found_dead.FAMILY)


@cache
def fitted(name):
    model, truth, design = EXAMPLES[name]
    return jaxcr.fit(model, jaxcr.simulate(model, truth, seed=1, **design), draws=500, seed=1)


@each_family
def test_its_flags_set_arguments_that_exist(name):
    family = FAMILIES[name]
    reader = family.reader.name
    reading = inspect.signature(getattr(jaxcr, reader)).parameters if reader else ()
    settings = {field.name for field in dataclasses.fields(family.model_class)}
    assert {flag.argument or flag.key for flag in family.reader.flags} <= set(reading)
    assert {flag.argument or flag.key for flag in family.model_flags} <= settings
    assert all(callable(getattr(family.fit_class, flag.key)) for flag in family.tables)
    assert issubclass(family.fit_class, jaxcr.Fit)


@each_family
def test_its_settings_make_it_again(name):
    model = EXAMPLES[name][0]
    assert FAMILIES[name].model_class(**model._settings())._settings() == model._settings()


@each_family
@pytest.mark.slow
def test_it_recovers_its_truth_and_passes_its_check(name):
    fit = fitted(name)
    summary, truth = fit.summary(), true_scalars(EXAMPLES[name][1], fit.draws)
    assert truth
    for scalar, value in truth.items():
        assert abs(summary.loc[scalar, "mean"] - value) <= 4 * summary.loc[scalar, "sd"], scalar
    assert fit.check(200).table["p_value"].min() > 1 / 201


@each_family
@pytest.mark.slow
def test_it_is_saved_and_plotted(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.nc")
    loaded = jaxcr.load(tmp_path / "fit.nc")
    assert (type(loaded), str(loaded)) == (FAMILIES[name].fit_class, str(fit))
    for kind in *loaded._plots(), "trace":
        assert any(axes.has_data() for axes in loaded.plot(kind).axes), kind
    plt.close("all")


@each_family
@pytest.mark.slow
def test_a_study_can_name_it(name):
    model, truth, design = EXAMPLES[name]
    spec = {
        "replicates": 2,
        "draws": 100,
        "models": {"own": {"family": name, **model._settings()}},
        "truths": {"own": truth},
        "designs": {"own": design},
    }
    replicates = jaxcr.run_study(spec).replicates
    assert replicates.dropna(subset="true")["replicate"].nunique() == 2
