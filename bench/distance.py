"""Distance sampling: how often D's interval covers, and how long real surveys take."""

import os
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from bench import measure
from bench.cases import CASES, DATA

SETS, TRANSECTS = 200, 20
_DENSITY, _SIGMA, _WIDTH, _LENGTH = 60.0, 20.0, 50.0, 2.0  # Per km², m, m and km.
_POINTS = ["amakihi.csv", "--detection=HR", "--transect=point", "--truncation=82.5"]
_NESTS = ["ducknest.csv", "--effort-unit=km", "--truncation=2.4"]
SURVEYS = {
    "Minke whales, HR": ["minke.csv", "--detection=HR", "--unit=km", "--truncation=1.5"],
    "Duck nests": _NESTS,
    "The same in bands": [*_NESTS, "--bands=0,0.3,0.6,0.9,1.2,1.5,1.8,2.1,2.4"],
    "Amakihi, HR, `~ OBs`": [*_POINTS, "--sigma=~ OBs"],
    "The same, `~ OBs + MAS`": [*_POINTS, "--sigma=~ OBs + MAS"],
}


def clumps() -> None:
    """The surveys are simulated here, and not by jaxcr. All but the first three depart from it."""
    studies: dict[str, dict] = {f"CV {cv:g}": {"cv": cv} for cv in (0, 0.5, 1)}
    studies["CV 1, lognormal"] = {"cv": 1, "lognormal": True}
    studies["CV 1, lines of 0.2 to 3.8 km"] = {"cv": 1, "uneven": True}
    studies["CV 1, in five strata of four lines"] = {"cv": 1, "strata": 5}
    studies["CV 0.5, mean group size differs by line too"] = {"cv": 0.5, "groups": True}
    rows = []
    for name, settings in studies.items():
        rows.append([name, *_coverage(settings)])
        print(*rows[-1], file=sys.stderr, flush=True)
    header = ["Transects", "`D` covered", "`D_covered` did", "Median estimate / truth"]
    measure.show("Density on clumped transects", header, rows)


def surveys() -> None:
    """Each in a whole process with no compiled programs, beside the voles' NUTS script."""
    voles = CASES["voles"]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "voles.csv"
        voles.frame().to_csv(file, index=False)
        script = Path(__file__).parent / "peers" / "nuts.py"
        commands = [[sys.executable, str(script), voles.peer_model, str(file)]]
        tables = [Path(folder) / f"{place}.csv" for place in range(len(SURVEYS))]
        for (name, *flags), table in zip(SURVEYS.values(), tables, strict=True):
            fit = [sys.executable, "-m", "jaxcr", "fit", str(DATA / "distance" / name)]
            commands.append([*fit, "--model=distance", "--seed=1", f"--csv={table}", *flags])
        seconds = np.zeros((3, len(commands)))
        for turn, place in np.ndindex(seconds.shape):
            with mock.patch.dict(os.environ, XDG_CACHE_HOME=f"{folder}/{turn}-{place}"):
                seconds[turn, place] = measure.cold_seconds([commands[place]], repeats=1)[0]
        densities = [pd.read_csv(table, index_col=0).loc["D"] for table in tables]
    unit, *ours = np.median(seconds, axis=0)
    rows = [
        [name, f"{D['median']:.3g} ({D['q2.5']:.3g} to {D['q97.5']:.3g})", f"{own / unit:.2f}"]
        for name, D, own in zip(SURVEYS, densities, ours, strict=True)
    ]
    title = f"A whole process; a unit is {unit:.1f} s"
    measure.show(title, ["Survey", "D per km²", "Units"], rows)


def _coverage(settings: dict) -> list[str]:
    import jaxcr

    rng = np.random.default_rng(0)
    data_sets = [jaxcr.read_distances(_survey(rng, **settings)) for _ in range(SETS)]
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        model = jaxcr.Distance("HN", truncation=_WIDTH)
        summaries = list(jaxcr.fit_many(model, data_sets, seed=1, reduce=lambda fit: fit.summary()))
    suffix, truth = ("_individuals", 4 * _DENSITY) if "groups" in settings else ("", _DENSITY)
    shares = [
        np.mean([own.loc[name, "q2.5"] <= truth <= own.loc[name, "q97.5"] for own in summaries])
        for name in (f"D{suffix}", f"D_covered{suffix}")
    ]
    ratio = np.median([own.loc[f"D{suffix}", "median"] for own in summaries]) / truth
    return [*(f"{share:.1%}" for share in shares), f"{ratio:.2f}"]


def _survey(
    rng: np.random.Generator,
    cv: float,
    lognormal: bool = False,
    uneven: bool = False,
    strata: int = 1,
    groups: bool = False,
) -> pd.DataFrame:
    """A flat file, with a row for each line on which nothing was seen."""
    lengths = np.linspace(0.2, 3.8, TRANSECTS) if uneven else np.full(TRANSECTS, _LENGTH)
    richness = rng.gamma(1 / cv**2, cv**2, TRANSECTS) if cv else np.ones(TRANSECTS)
    if lognormal:
        variance = np.log1p(cv**2)
        richness = rng.lognormal(-variance / 2, np.sqrt(variance), TRANSECTS)
    rows = []
    for line, length in enumerate(lengths):
        present = rng.poisson(_DENSITY * richness[line] * length * 2 * _WIDTH / 1000)
        distances = rng.uniform(0, _WIDTH, present)
        seen = distances[rng.random(present) < np.exp(-(distances**2) / (2 * _SIGMA**2))]
        companions = rng.gamma(3, 1)
        for distance in seen if len(seen) else [np.nan]:
            row = {"stratum": line % strata, "area (km2)": 100, "transect": line}
            row |= {"effort (km)": length, "distance": distance}
            if groups and len(seen):
                row["size"] = 1 + rng.poisson(companions)
            rows.append(row)
    return pd.DataFrame(rows)
