"""Random effects, mixtures, ages and trap response on public data, against other programs."""

import json

import numpy as np
import pytest
from scipy.special import expit

import jaxcr


@pytest.mark.long
def test_leislers_bats(shared):
    """JAGS gave a mean phi of 0.740 (0.66 to 0.81), an sd of 0.65 (0.27 to 1.18) and p 0.747."""
    data = jaxcr.read_histories(shared / "open/leisler-marray.csv", layout="m-array")
    fit = jaxcr.fit(
        jaxcr.CJS("~ (1 | time)", priors={"phi_time_sd": "Uniform(0, 5)"}), data, seed=1
    )
    draws = expit(fit.draws["phi_Intercept"]), fit.draws["phi_time_sd"], fit.draws["p"]
    for own, wanted in zip(draws, (0.740, 0.65, 0.747), strict=True):
        assert abs(own.mean() - wanted) < 0.15 * own.std()
    assert "phi_time_effect: 18 values" in str(fit)
    assert "phi_time_effect[18]" in fit.summary().index


def test_two_classes_of_cottontails(shared):
    """By maximum likelihood, N is 135.5, and p is 0.036 or, in a share of 0.155, 0.180."""
    data = jaxcr.read_histories(shared / "closed/cottontail.inp")
    with pytest.warns(jaxcr.FitWarning, match="hardly ever caught"):
        summary = jaxcr.fit(jaxcr.Closed("~ mixture"), data, seed=1).summary()
    wanted = {"N": 135.5, "p[1]": 0.036, "p[2]": 0.180, "mixture_prob[2]": 0.155}
    for name, value in wanted.items():
        assert abs(summary["median"][name] - value) < 0.3 * summary["sd"][name]


def test_trap_response_of_dippers(shared):
    entry = json.loads((shared.parent / "reference.json").read_text())["dipper-trap-response"]
    data = jaxcr.read_histories(shared / entry["data"], groups=2)
    summary = jaxcr.fit(jaxcr.CJS(p="~ B", priors={"p": "Beta(1, 1)"}), data, seed=1).summary()
    for (_, found), wanted in zip(summary.iterrows(), entry["posterior"].values(), strict=False):
        assert found["mean"] == pytest.approx(wanted["mean"], abs=0.1 * wanted["sd"])
        assert found["sd"] == pytest.approx(wanted["sd"], rel=0.05)


@pytest.mark.parametrize(
    ("file", "model"),
    [
        ("young_adult", jaxcr.CJS("~ age", age_classes=2, initial_age="marked")),
        ("stage_by_occasion", jaxcr.CJS("~ C(stage, base='young')")),
    ],
)
def test_young_and_adults(shared, file, model):
    fit = jaxcr.fit(model, jaxcr.read_histories(shared.parent / f"cases/models/{file}.csv"), seed=1)
    assert np.sort(fit.draws["phi"].mean(("chain", "draw"))) == pytest.approx([0.3, 0.7], abs=0.03)


@pytest.mark.long
def test_salmon_whose_second_route_is_open_only_in_part(shared):
    fixed = {"p[2, B]": 0, "p[6, B]": 0, "psi[1, A, B]": 0, "psi[5, A, B]": 0, "psi[5, B, A]": 1}
    model = jaxcr.Multistate("~ time", "~ state * time", "~ time", fixed=fixed)
    with pytest.warns(jaxcr.FitWarning, match="cannot separate"):
        summary = jaxcr.fit(
            model, jaxcr.read_histories(shared / "open/skagit.txt"), seed=1
        ).summary()
    assert summary.loc[list(fixed), ["mean", "sd"]].to_numpy().T.tolist() == [
        [0, 0, 0, 0, 1],
        [0] * 5,
    ]
    assert summary["ess"].min() > 1000
