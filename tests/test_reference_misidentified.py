"""The simulated ghosts and bands against an independent implementation's results."""

import pytest

import jaxcr
from tests.test_reference_spatial import assert_matches, entry

slow = pytest.mark.slow
CASES = {
    "ghosts": (
        jaxcr.MtAlpha(priors={"p": "Beta(1, 1)", "alpha": "Beta(9, 1)"}),
        "ghosts.csv",
        70_000,
    ),
    "bands-0.5": (jaxcr.BandReadError(fixed={"alpha": 0.5}), "bands.csv", None),
    "bands-1.0": (jaxcr.BandReadError(fixed={"alpha": 1}), "bands.csv", None),
}


@pytest.mark.parametrize("method", ["auto", pytest.param("markov-basis", marks=slow)])
@pytest.mark.parametrize("name", CASES)
def test_reference(shared, name, method):
    model, file, draws = CASES[name]
    data, wanted = jaxcr.read_histories(shared / "misid" / file), entry(shared, name)
    fit = jaxcr.fit(model, data, method=method, draws=None if method == "auto" else draws, seed=1)
    print(fit.summary())
    if alpha := wanted.pop("alpha", None):  # It comes without an sd.
        draws = fit.draws["alpha"].values
        assert draws.mean() == pytest.approx(alpha["mean"], abs=0.1 * draws.std())
    assert_matches(fit, wanted)
