"""The public open-population data against an independent implementation's results."""

import numpy as np
import pytest

import jaxcr
from tests.test_reference_spatial import entry

slow = pytest.mark.slow
GEESE = jaxcr.Multistate(
    priors={"phi": "Beta(1, 1)", "p": "Beta(1, 1)", "psi": "Dirichlet([1, 1, 1])"}
)
CASES = {
    "dipper": (jaxcr.CJS(), "dipper.inp", {"groups": 2}),
    "geese-500": (GEESE, "geese-500.csv", {}),
    "geese": (GEESE, "geese.inp", {}),
}


def read(shared, name, **options):
    return jaxcr.read_histories(shared / "open" / name, **options)


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "auto") for name in CASES]
    + [pytest.param(name, "gibbs", marks=slow) for name in ("dipper", "geese")],
)
def test_reference(shared, name, method):
    model, file, options = CASES[name]
    draws = 60_000 if method == "gibbs" and name != "dipper" else None
    summary = jaxcr.fit(
        model, read(shared, file, **options), method=method, draws=draws, seed=1
    ).summary()
    for parameter, wanted in entry(shared, name).items():
        found = summary[summary.index.str.partition("[").get_level_values(0) == parameter]
        means, sds = np.transpose([(row["mean"], row["sd"]) for row in np.ravel(wanted)])
        print(
            parameter, *(abs(found["mean"] - means) / sds).round(3), *(found["sd"] / sds).round(3)
        )
        assert (found["ess"] > 4000).all()
        assert (abs(found["mean"] - means) < 0.1 * sds).all()
        np.testing.assert_allclose(found["sd"], sds, rtol=0.05)


@slow
def test_the_simulated_popan_data(shared):
    """Its header says p = 0.5 throughout. But 3,999 were caught at first, and only 360 new animals
    next: under that p there would be 1,800. So the first occasion gets a p of its own."""
    data = read(shared, "MSJS.inp", occasion_covariates={"first": ["yes", *["no"] * 9]})
    summary = jaxcr.fit(jaxcr.JollySeber(p="~ first", entry="~ 1"), data, seed=1).summary()
    print(summary.loc[["N", "phi", "p[1]", "p[2]", "entry[2]"]])
    for name, true in {"phi": 0.9, "p[2]": 0.5, "entry[2]": 0.05}.items():
        assert abs(summary.loc[name, "mean"] - true) < 3 * summary.loc[name, "sd"]


@slow
@pytest.mark.filterwarnings("ignore:The data cannot separate")
@pytest.mark.parametrize(
    ("model", "file", "options"),
    [
        (jaxcr.CJS("~ time", "~ time"), "capsid.inp", {}),
        (jaxcr.JollySeber("~ time", "~ time"), "capsid.inp", {}),
        (jaxcr.Multistate("~ time * state", "~ time * state", "~ time"), "mssurv.inp", {}),
        (jaxcr.CJS("~ mass + square"), "indcov1.inp", {"covariates": ["mass", "square"]}),
    ],
)
def test_hard_data_converge(shared, model, file, options):
    fit = jaxcr.fit(model, read(shared, file, **options), seed=1)
    print(fit.method, fit.summary()["r_hat"].max(), fit.summary()["ess"].min())
    assert fit.summary()["r_hat"].max() <= 1.01
