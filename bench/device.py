"""Each kind of sampler on JAX's default device, timed and checked against this machine's CPU.

The data are simulated, and JAGS is not needed. An answer is right if each parameter's mean and sd
agree with those of the default method, run in float64 on the CPU from another seed.
"""

import os
import time
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from bench import measure

_MOST_ERRORS = 5  # Monte Carlo standard errors.
_ALLOWED = 0.04  # In sd: what MCWM, float32 and the integration rules may add.
_DATASETS = {"Closed": 1_000, "CJS": 32}

_RATES, _SQUARE = {"phi": 0.8, "p": 0.5}, np.indices((7, 7)).reshape(2, -1)
_ARRAY = {"detector": range(49), "x": _SQUARE[0], "y": _SQUARE[1]}
# The model's arguments, the truth and the design.
STUDIES: dict[str, tuple[dict, dict, dict]] = {
    "Closed": (
        {"p": "~ x"},
        {"N": 400, "p_Intercept": -0.7, "p_x": 0.6, "x_mean": 0, "x_sd": 1},
        {"occasions": 5},
    ),
    "SCR": (
        {"buffer": 3},
        {"N": 150, "baseline": 0.3, "sigma": 0.6},
        {"occasions": 5, "detectors": _ARRAY, "detector": "proximity", "unit": "km"},
    ),
    "Multistate": (
        {},
        _RATES | {"psi": [[0.7, 0.3], [0.2, 0.8]]},
        {"occasions": 5, "releases": 50},
    ),
    "CJS": (
        {"phi": "~ time", "p": "~ time"},
        {"phi": [0.7] * 11, "p": [0.5] * 11},
        {"occasions": 12, "releases": 100},
    ),
    "MtAlpha": ({"validation": (90, 100)}, {"N": 100, "p": 0.4, "alpha": 0.9}, {"occasions": 4}),
    "BandReadError": (
        {"validation": (90, 100)},
        _RATES | {"alpha": 0.9},
        {"occasions": 5, "releases": 30},
    ),
}


class Case(NamedTuple):
    family: str
    method: str = "auto"
    dtype: str = "float64"
    many: bool = False  # Whether the data set is fitted many times over, by `fit_many`.


CASES = [
    Case("Closed"),
    Case("Closed", dtype="float32"),
    *(Case("Closed", method) for method in ("nuts", "mcwm", "gimh", "augmentation", "rjmcmc")),
    Case("Closed", many=True),
    *(Case("SCR", dtype=dtype) for dtype in ("float64", "float32")),
    *(Case("Multistate", method) for method in ("auto", "gibbs")),
    Case("CJS"),  # Its 22 parameters call for "hmc".
    Case("CJS", many=True),
    *(Case("MtAlpha", method) for method in ("auto", "markov-basis")),
    Case("BandReadError"),
]


class Found(NamedTuple):
    rate: float  # The least effective draws a second.
    moments: np.ndarray  # (parameters, 2): the mean and the sd,
    errors: np.ndarray  # and their Monte Carlo errors.


def device() -> None:
    import jax

    kind, on_cpu = jax.devices()[0].device_kind, jax.default_backend() == "cpu"
    standards = list(dict.fromkeys(Case(case.family) for case in CASES))
    with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"):
        peers = measure.isolated(_run_all, standards if on_cpu else [*standards, *CASES], 100)
    rows, wrong = [], 0
    for case, own in _run_all(CASES, 1).items():
        right = agree(own, peers[Case(case.family)])
        ratio = "" if on_cpu else f"{own.rate / peers[case].rate:.3g}"
        label = f"{case.family}, {_DATASETS[case.family]:,} data sets" if case.many else case.family
        verdict = "right" if right else "WRONG"
        rows.append([label, case.method, case.dtype, f"{own.rate:,.0f}", ratio, verdict])
        wrong += not right
    header = ["Model", "Method", "Precision", "Least ESS/s", "/ the CPU", "Answer"]
    measure.show(f"After compilation, on {jax.device_count()} x {kind}", header, rows)
    if wrong:
        raise SystemExit(f"{wrong} of the answers on this device are wrong.")


def agree(own: Found, standard: Found) -> bool:
    limits = (
        _MOST_ERRORS * np.hypot(own.errors, standard.errors) + _ALLOWED * standard.moments[:, 1:]
    )
    return bool(np.all(np.abs(own.moments - standard.moments) <= limits))


def summarised(draws: np.ndarray, seconds: float) -> Found:
    """From (chain, draw, parameter)."""
    from arviz_stats.base import array_stats

    each = np.moveaxis(draws.astype(float), 2, 0)
    errors = [
        (array_stats.mcse(x), array_stats.mcse((x - x.mean()) ** 2) / (2 * x.std())) for x in each
    ]
    moments = [(x.mean(), x.std()) for x in each]
    return Found(min(map(measure.bulk_ess, each)) / seconds, np.array(moments), np.array(errors))


def _run_all(cases: list[Case], seed: int) -> Mapping[Case, Found]:
    return {case: _run(case, seed) for case in dict.fromkeys(cases)}


def _run(case: Case, seed: int) -> Found:
    import jaxcr

    settings, truth, design = STUDIES[case.family]
    model = getattr(jaxcr, case.family)(**settings)
    data = jaxcr.simulate(model, truth, seed=0, **design)
    options = {"method": case.method, "dtype": case.dtype, "seed": seed, "progress": False}

    def kept(fit: Any) -> np.ndarray:
        return measure.side_by_side(fit.draws, list(truth))

    def run(whole: bool) -> np.ndarray:
        if not case.many:
            return kept(jaxcr.fit(model, data, draws=None if whole else 100, **options))
        datasets = [data] * (_DATASETS[case.family] if whole else 2)
        fits = jaxcr.fit_many(model, datasets, draws=500, processes=1, reduce=kept, **options)
        return np.concatenate(list(fits))

    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        run(whole=False)  # It compiles.
        start = time.perf_counter()
        draws = run(whole=True)
    return summarised(draws, time.perf_counter() - start)
