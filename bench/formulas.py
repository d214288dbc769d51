"""Random effects on the swallows, against JAGS; and how often the directed tests flag a model."""

import warnings

import numpy as np

from bench import measure, speed
from bench.cases import DATA

_SWALLOWS = DATA / "open" / "swallows.csv"
_NAMES = ["phi_care", "phi_year_sd", "phi_family_sd", "p_family_sd", "p_Time"]
_JAGS_STEPS = 20_000
_SETS, _DESIGN = 200, {"occasions": 7, "releases": 100}
_TESTS = ["transience (3.SR)", "trap dependence (2.CT)"]


def swallows() -> None:
    found = {"JAGS": measure.isolated(_jags), "jaxcr": measure.isolated(_jaxcr)}
    speed.compare("swallows", found, _NAMES[0])


def directed() -> None:
    """`CJS()` is fitted to each. Where all stay, phi is 0.8; before any capture, p is 0.3."""
    import jaxcr

    truths = {
        "The model fitted": (jaxcr.CJS(), {"phi": 0.8, "p": 0.3}),
        "A fifth transient": (jaxcr.CJS("~ transient"), {"phi": [0.8, 0.64], "p": 0.3}),
        "p doubled after capture": (jaxcr.CJS(p="~ B"), {"phi": 0.8, "p": [0.3, 0.6]}),
    }
    rows = []
    for name, (model, truth) in truths.items():
        datasets = jaxcr.simulate(model, truth, replicates=_SETS, seed=1, **_DESIGN)
        with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
            checks = jaxcr.fit_many(
                jaxcr.CJS(), datasets, seed=1, reduce=lambda fit: fit.check(200).table
            )
        flagged = np.array([table["flagged"][_TESTS] for table in checks])
        small = np.array([table["p_value"][_TESTS] < 0.05 for table in checks])
        rows.append(
            [name, *(f"{share:.1%}" for share in (*flagged.mean(axis=0), *small.mean(axis=0)))]
        )
    header = ["Truth", "3.SR flagged", "2.CT flagged", "3.SR under 0.05", "2.CT under 0.05"]
    measure.show(f"{_SETS} studies each", header, rows)


def _jaxcr() -> measure.Speed:
    from bench.large_fits import study

    model, data = study("swallows", _SWALLOWS)
    return measure.fit_speed(model, data, "auto", _NAMES)


def _jags() -> measure.Speed:
    from bench.peers import jags_marginal, nuts_large

    return measure.speed(
        *jags_marginal.run_swallows(nuts_large.swallows(_SWALLOWS), _NAMES, _JAGS_STEPS)
    )
