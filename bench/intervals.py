"""How often a 95% interval holds the truth, and how often a fit warns, over simulated data sets."""

import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.special import expit

from bench import measure

SETS = 200
_HEADER = ["Truth and model", "Covered", "Warned", "Either"]


def covariates() -> None:
    """These are simulated here, and not by jaxcr."""
    import jaxcr

    def young_and_adults(rng: np.random.Generator) -> tuple[np.ndarray, dict]:
        young = rng.random(300) < 0.6
        mass = np.where(young, 12, 20) + rng.normal(0, 2.5, 300)
        columns = {"stage": np.where(young, "young", "adult"), "mass": mass}
        return 2 * young + 0.2 * mass - 5, columns

    def skewed(rng: np.random.Generator) -> tuple[np.ndarray, dict]:
        mass = rng.lognormal(0, 0.6, 300)
        return 1.2 * mass - 2.6, {"mass": mass}

    def data_sets(draw: Callable[[np.random.Generator], tuple[np.ndarray, dict]]) -> Iterable:
        rng = np.random.default_rng(0)
        for _ in range(SETS):
            logits, columns = draw(rng)
            caught = rng.random((len(logits), 5)) < expit(logits)[:, None]
            table = pd.DataFrame(caught * 1).rename(columns=lambda t: f"y{t + 1}").assign(**columns)
            yield jaxcr.read_histories(table[caught.any(axis=1)])

    normal = {"mass": "normal"}
    studies = {
        "Mass goes with stage": (young_and_adults, jaxcr.Closed("~ stage + mass")),
        "Mass is lognormal": (skewed, jaxcr.Closed("~ mass")),
        "The same, named as normal": (skewed, jaxcr.Closed("~ mass", covariates=normal)),
    }
    rows = [
        [name, *_shares(_fitted(model, list(data_sets(draw))), "N", 300)]
        for name, (draw, model) in studies.items()
    ]
    measure.show("N with covariates", _HEADER, rows)


def buffers() -> None:
    """One Poisson population, fitted within 3.5 and 8 sigma of a 4 by 4 array."""
    rows = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for buffer in 2.1, 4.8:
            halves = pool.map(_spatial_fits, [buffer] * 2, [0, 1])
            fits = [fit for half in halves for fit in half]
            expected, warned, _ = _shares(fits, "D_expected", 1)
            rows.append([f"{buffer:g}", expected, warned, _shares(fits, "D", 1)[0]])
            print(*rows[-1], file=sys.stderr, flush=True)
    measure.show("Density", ["Buffer, km", "`D_expected` covered", "Warned", "`D` covered"], rows)


def _spatial_fits(buffer: float, half: int) -> list[tuple[pd.DataFrame, tuple[str, ...]]]:
    """One at a time, since the data sets' cells differ too much to share a batch."""
    import jaxcr

    x, y = np.indices((4, 4)).reshape(2, -1)
    design = {"detector": "proximity", "unit": "km", "occasions": 5, "replicates": SETS, "seed": 0}
    design["detectors"] = pd.DataFrame({"detector": np.arange(len(x)), "x": x, "y": y})
    truth = {"D_expected": 1, "baseline": 0.3, "sigma": 0.6}
    data_sets = jaxcr.simulate(jaxcr.SCR(buffer=6), truth, **design)[half::2]
    model = jaxcr.SCR(buffer=buffer, spacing=0.45)
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        fits = (
            jaxcr.fit(model, x, draws=400, warmup=50, seed=1, progress=False) for x in data_sets
        )
        return [(fit.summary(), fit.warnings) for fit in fits]


def alarms() -> None:
    """Each model is the true one, so every warning counts against it."""
    import jaxcr

    mass, marked = {"mass_mean": 40, "mass_sd": 8}, {"occasions": 5, "releases": 40}
    studies = {
        '`Closed("~ mass")`': (
            jaxcr.Closed("~ mass"),
            {"N": 150, "p_Intercept": -4.5, "p_mass": 0.09} | mass,
            {"occasions": 5},
        ),
        '`Closed("~ b", heterogeneity=True)`': (
            jaxcr.Closed("~ b", heterogeneity=True),
            {"N": 200, "p": [0.3, 0.4], "p_sd": 0.6},
            {"occasions": 7},
        ),
        '`CJS("~ time", intervals=30)`': (
            jaxcr.CJS("~ time", intervals=30),
            {"phi": [0.99, 0.98, 0.99, 0.985], "p": 0.6},
            marked,
        ),
        "`Multistate()`": (
            jaxcr.Multistate(),
            {"phi": [0.7, 0.8], "p": 0.6, "psi": [[0.7, 0.3], [0.2, 0.8]]},
            marked,
        ),
        '`Distance(sigma="~ mass")`': (
            jaxcr.Distance(sigma="~ mass", truncation=100),
            {"N": 300, "sigma_Intercept": 2.4, "sigma_mass": 0.03} | mass,
            {},
        ),
    }
    rows = []
    for name, (model, truth, design) in studies.items():
        fits = _fitted(model, jaxcr.simulate(model, truth, replicates=SETS, seed=0, **design))
        rows.append([name, f"{np.mean([bool(messages) for _, messages in fits]):.1%}"])
    measure.show("Warnings under a true model", ["Model", "Warned"], rows)


def _fitted(model: object, data_sets: list) -> list[tuple[pd.DataFrame, tuple[str, ...]]]:
    import jaxcr

    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        fits = jaxcr.fit_many(
            model, data_sets, seed=1, processes=2, reduce=lambda fit: (fit.summary(), fit.warnings)
        )
    if fits.status["failed"].any():
        raise RuntimeError(fits.status["message"][fits.status["failed"]].iloc[0])
    for message in fits.status["message"][fits.status["flagged"]].str[:60].unique()[:5]:
        print(f"A warning: {message}...")
    return list(fits)


def _shares(fits: list[tuple[pd.DataFrame, tuple[str, ...]]], name: str, truth: float) -> list[str]:
    """Of the fits that cover the truth, that warn, and that do either."""
    covered = np.array([x.loc[name, "q2.5"] <= truth <= x.loc[name, "q97.5"] for x, _ in fits])
    warned = np.array([bool(messages) for _, messages in fits])
    return [f"{share.mean():.1%}" for share in (covered, warned, covered | warned)]
