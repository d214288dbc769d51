"""Every model, by every method that it claims, on data at the edges. None may go wrong quietly."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.inference.choice import suited
from tests import oracles, spatial_oracles

pytestmark = pytest.mark.slow

TRAPS = spatial_oracles.detectors()
_RATES = {"phi": 0.8, "p": 0.4}
_ARRAY = {"detectors": TRAPS, "detector": "proximity", "unit": "km"}
# Each with its truth and design at the usual size.
MODELS = {
    "M0": (jaxcr.Closed(), {"N": 100, "p": 0.2}, {}),
    "Mh": (jaxcr.Closed(heterogeneity=True), {"N": 100, "p": 0.2, "p_sd": 0.5}, {}),
    "Hypergeometric": (jaxcr.Hypergeometric(), {"N": 100, "p": 0.2}, {}),
    "CJS": (jaxcr.CJS(), _RATES, {"releases": 10}),
    "Multistate": (
        jaxcr.Multistate(),
        _RATES | {"psi": [[0.7, 0.3], [0.2, 0.8]]},
        {"releases": 10},
    ),
    "JollySeber": (jaxcr.JollySeber(entry=None), _RATES | {"N": 100}, {}),
    "MtAlpha": (jaxcr.MtAlpha("~ 1", validation=(18, 20)), {"N": 40, "p": 0.2, "alpha": 0.9}, {}),
    "BandReadError": (
        jaxcr.BandReadError(validation=(18, 20)),
        _RATES | {"alpha": 0.9},
        {"releases": 3},
    ),
    "SCR": (jaxcr.SCR(buffer=2.5), {"N": 40, "baseline": 0.3, "sigma": 0.6}, _ARRAY),
    "Distance": (jaxcr.Distance(truncation=3), {"N": 100, "sigma": 1}, {}),
}
HISTORIES = {
    "one animal": np.array([[1, 0, 1, 0]]),
    "no recaptures": np.tile(np.eye(4, dtype=int), (3, 1)),
    "everything caught": np.ones((12, 4), dtype=int),
}
DISTANCES = {"one animal": [1.0], "everything caught": np.linspace(0.05, 3, 60)}
CASES = [
    (name, kind)
    for name in MODELS
    for kind in (*HISTORIES, "50 occasions", "ten times")
    if name != "Distance" or kind in (*DISTANCES, "ten times")
]
REFUSED = {
    ("Hypergeometric", "no recaptures"): "no posterior",
    ("MtAlpha", "no recaptures"): "a prior with bounds",
}


def data_for(name, kind):
    model, truth, design = MODELS[name]
    if kind not in HISTORIES:
        scale = 10 if kind == "ten times" else 1
        truth, design = (
            {k: x * scale if k in ("N", "releases") else x for k, x in own.items()}
            for own in (truth, design)
        )
        design |= {} if name == "Distance" else {"occasions": 4 if scale > 1 else 50}
        source = jaxcr.Closed() if name == "Hypergeometric" else model
        return jaxcr.simulate(source, truth, seed=0, **design)
    if name == "Distance":
        return jaxcr.read_distances(pd.DataFrame({"distance": DISTANCES[kind]}))
    caught = HISTORIES[kind]
    if name != "SCR":
        return jaxcr.read_histories(oracles.frame(caught))
    places = np.add.outer(np.arange(len(caught)), [0, 0, 1, 1])
    captures = spatial_oracles.table(
        caught[..., None] * np.eye(len(TRAPS), dtype=int)[places], TRAPS
    )
    return jaxcr.read_spatial(captures, TRAPS, detector="proximity", unit="km", occasions=4)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_each_method_agrees_with_the_default_or_says_why_not(name, kind, monkeypatch):
    model, data = MODELS[name][0], data_for(name, kind)
    # Left alone, K, M and the cells grow until a case takes minutes. A method that is held back
    # must warn of it.
    monkeypatch.setattr("jaxcr.inference.mcwm.SIZES", (64, 256))
    monkeypatch.setattr("jaxcr.inference.pseudo_marginal.SIZES", (64, 256))
    if kind in HISTORIES:
        monkeypatch.setattr("jaxcr.inference.augmentation._MOST_CHOSEN", 512)
    if name == "SCR" and kind in HISTORIES:
        model = replace(model, spacing=0.2)
    if (name, kind) in REFUSED:
        with pytest.raises(jaxcr.ModelError, match=REFUSED[name, kind]):
            jaxcr.fit(model, data)
        return
    warnings.simplefilter("ignore", jaxcr.FitWarning)
    default = jaxcr.fit(model, data, seed=0)
    main = "N" if "N" in default.draws else "phi"
    wanted = default.draws[main].values.reshape(*default.draws[main].shape[:2], -1)[..., 0]
    if kind == "no recaptures":
        assert "no recaptures" in " ".join(default.warnings)
    if kind not in HISTORIES:
        assert not default.warnings
        assert abs(np.median(wanted) - truth_of(name, kind, main)) <= 4 * wanted.std() + 1e-9
    if kind == "ten times":  # The reference tests hold the other methods to larger data.
        return
    for method in suited("auto", model._bind(data).offers):
        try:
            fit = jaxcr.fit(model, data, method=method, chains=2, draws=500, warmup=250, seed=1)
        except jaxcr.ModelError as error:
            # Only a posterior with no top may be too wide for a method that lists N.
            assert "N" in default.draws, error  # noqa: PT017
            assert default.warnings, error  # noqa: PT017
            continue
        assert all(np.isfinite(values).all() for values in fit.draws.values()), fit.method
        row = fit.summary().filter(regex=f"^{main}", axis=0).iloc[0]
        if not fit._doubts and row["r_hat"] < 1.05:
            found, middle = fit.draws[main].values.reshape(1000, -1)[:, 0], np.median(wanted)
            gap = np.mean(found <= middle) - np.mean(wanted <= middle)
            assert abs(gap) < 2.5 / np.sqrt(min(row["ess"], 1000)), fit.method


def truth_of(name, kind, main):
    return MODELS[name][1][main] * (10 if (kind, main) == ("ten times", "N") else 1)
