"""Sets of models: their wait, their AICc beside secr's, and their averages beside the truth."""

import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bench import measure
from bench.cases import CASES, DATA
from bench.large import cold

_FORMULAS = ["~ 1", "~ time", "~ group", "~ group + time", "~ group * time"]
_WAYS = {
    "ranked": "By AICc",
    "averaged": "By AICc, and then fitted and averaged",
    "fitted": "All fitted, ranked by default, and averaged",
}
_STUDIES, _OCCASIONS, _RELEASES = 200, 6, 40
# For each survey: its detectors and buffer; and for each model, jaxcr's arguments and secr's.
_SURVEYS: dict[str, tuple[str, int, list[tuple[dict, str]]]] = {
    "": (
        "multi",
        100,
        [({"baseline": "~ b"}, "model = g0 ~ b"), ({"detection": "EX"}, "detectfn = 'EX'")],
    ),
    "stoat": (
        "proximity",
        1000,
        [({"baseline": "~ Time"}, "model = g0 ~ T"), ({"detection": "EX"}, "detectfn = 'EX'")],
    ),
    "ovenbird": (
        "multi",
        300,
        [
            ({"density": "~ Survey"}, "model = D ~ Session"),
            ({"density": "~ survey"}, "model = D ~ session"),
        ],
    ),
}
_SCRIPT = """suppressMessages(library(secr))
data <- read.capthist('{0}capt.txt', '{0}trap.txt', detector = '{1}', verify = FALSE,
                      fmt = if ('{0}' == '') 'XY' else 'trapID')
mask <- make.mask(traps(data), buffer = {2}, type = 'trapbuffer', nx = 64)
# Its shortcut for proximity detectors changes a constant, and is not taken by every model.
fit <- function(...) secr.fit(data, mask = mask, trace = FALSE, verify = FALSE,
                              details = list(fastproximity = FALSE), ...)
cat(sapply(list({3}), function(x) AIC(x)$AICc))"""


def sets() -> None:
    """The median of three whole processes, with nothing compiled."""
    with tempfile.TemporaryDirectory() as name:
        folder, voles = Path(name), CASES["voles"]
        voles.frame().to_csv(folder / "voles.csv", index=False)
        commands = {
            "NUTS on the voles": ["bench.peers.nuts", voles.peer_model, folder / "voles.csv"]
        }
        commands |= {title: ["bench.model_sets", way] for way, title in _WAYS.items()}
        runs = [[cold(x, folder / f"{n} {k}")[0] for k, x in commands.items()] for n in range(3)]
    seconds = np.median(runs, axis=0)
    rows = [
        [k, f"{x:.1f}", f"{x / seconds[0]:.1f}"] for k, x in zip(commands, seconds, strict=True)
    ]
    measure.show("25 models of the dippers", ["Work", "s", "Units"], rows)


def beside_secr() -> None:
    """Each model's AICc less that of the plain half-normal."""
    import jaxcr

    probe = ["Rscript", "-e", "library(secr)"]
    if shutil.which("Rscript") is None or subprocess.run(probe, capture_output=True).returncode:
        print("secr is not installed.")
        return
    warnings.simplefilter("ignore", jaxcr.DataWarning)
    folder, rows = DATA / "spatial", []
    for stem, (detector, buffer, models) in _SURVEYS.items():
        files = folder / f"{stem}capt.txt", folder / f"{stem}trap.txt"
        data = jaxcr.read_spatial(*files, detector=detector, unit="m")
        ours, theirs = zip(({}, ""), *models, strict=True)
        each = [jaxcr.SCR(**{"detection": "HN", "buffer": buffer} | own) for own in ours]
        found = jaxcr.compare(dict(enumerate(each)), data, by="aicc", progress=False)[
            "aicc"
        ].to_numpy()
        script = _SCRIPT.format(stem, detector, buffer, ", ".join(f"fit({x})" for x in theirs))
        printed = subprocess.check_output(["Rscript", "-e", script], cwd=folder, text=True)
        wanted = np.array(printed.split()[-len(each) :], float)
        for model, *gaps in list(zip(theirs, found - found[0], wanted - wanted[0], strict=True))[
            1:
        ]:
            rows.append([f"{stem}capt.txt", f"`{model}`", *(f"{gap:.2f}" for gap in gaps)])
    measure.show("Differences of AICc", ["Survey", "Model", "jaxcr", "secr"], rows)


def averages() -> None:
    """The truth is each model of the set in turn, with effects that leave the ranks unsure."""
    import jaxcr

    warnings.simplefilter("ignore", jaxcr.FitWarning)
    models = jaxcr.model_set(jaxcr.CJS, phi=["~ 1", "~ sex", "~ Time", "~ time"])
    covered: dict[str, list] = {"aicc": [], "loo": [], "best": []}
    for study, rng in enumerate(np.random.default_rng(0).spawn(_STUDIES)):
        time, sex = np.arange(_OCCASIONS - 1), np.array([[0], [1]])
        effects = 0, 0.5 * sex, 0.2 * (time - 2), rng.normal(0, 0.5, len(time))
        phi = expit(0.7 + effects[study % 4] + 0 * (sex + time))
        data = jaxcr.read_histories(_study(rng, phi))
        by_loo = jaxcr.compare(models, data, by="loo", seed=study, progress=False)
        by_aicc = jaxcr.compare(by_loo.fits, by="aicc", progress=False)
        cells = {"sex": np.repeat(["F", "M"], len(time)), "time": np.tile(1 + time, 2)}
        best = by_aicc.fits[by_aicc["weight"].idxmax()]
        for name, source in zip(covered, (by_aicc, by_loo, best), strict=True):
            found = source.predict(cells | {"Time": cells["time"] - 1})
            covered[name].append(_covers(found, phi.ravel()).mean())
    titles = "Averaged by AICc", "Averaged by LOO", "The best model by AICc, alone"
    rows = [[k, f"{np.mean(x):.1%}"] for k, x in zip(titles, covered.values(), strict=True)]
    measure.show(f"Survival by sex and year, in {_STUDIES} studies", ["", "Covers"], rows)


def pairs() -> None:
    """Each animal has a mate that shares all its fate."""
    import jaxcr

    warnings.simplefilter("ignore", jaxcr.FitWarning)
    rows, true = [], np.array([0.7, 0.6])
    for size in 1, 2:
        found = []
        for study, rng in enumerate(np.random.default_rng(size).spawn(_STUDIES)):
            data = jaxcr.read_histories(_study(rng, np.full((2, 1), true[0])).assign(freq=size))
            fit = jaxcr.fit(jaxcr.CJS(), data, seed=study, draws=500, progress=False)
            c_hat = fit.check(100).c_hat
            wider = jaxcr.fit(fit.model, data, dispersion=c_hat, seed=study, draws=500)
            each = (_covers(x.summary().loc[["phi", "p"]], true).mean() for x in (fit, wider))
            found.append([c_hat, *each])
        (c_hat, *covered), ends = np.mean(found, axis=0), np.quantile(found, [0.05, 0.95], axis=0)
        figures = f"{c_hat:.2f}", "{:.2f} to {:.2f}".format(*ends[:, 0])
        rows.append([("Singly", "In pairs")[size - 1], *figures, *(f"{x:.1%}" for x in covered)])
    header = ["Animals", "Mean c-hat", "Nine in ten", "Covers", "With `dispersion=`"]
    measure.show(f"phi and p, in {_STUDIES} studies each", header, rows)


def _study(rng: np.random.Generator, phi: np.ndarray) -> pd.DataFrame:
    """From survival by sex and interval. The chance of capture is 0.6."""
    first = np.repeat(np.arange(_OCCASIONS - 1), 2 * _RELEASES)
    sex, since = np.arange(len(first)) % 2, np.arange(_OCCASIONS) - first[:, None]
    lived = (rng.random((len(first), _OCCASIONS - 1)) < phi[sex]) | (since[:, 1:] <= 0)
    is_alive = np.pad(lived.cumprod(axis=1) > 0, ((0, 0), (1, 0))) & (since > 0)
    caught = (since == 0) | (is_alive & (rng.random(since.shape) < 0.6))
    histories = ["".join(map(str, row)) for row in 1 * caught]
    return pd.DataFrame({"ch": histories, "sex": np.array(["F", "M"])[sex]})


def _covers(found: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((found["q2.5"] < truth) & (truth < found["q97.5"])).to_numpy()


if __name__ == "__main__":
    import jaxcr

    dippers = jaxcr.read_histories(DATA / "open" / "dipper.inp", groups=2)
    dipper_models = jaxcr.model_set(jaxcr.CJS, phi=_FORMULAS, p=_FORMULAS)
    by = None if sys.argv[1] == "fitted" else "aicc"
    table = jaxcr.compare(dipper_models, dippers, by=by, seed=1, progress=False)
    print(table if sys.argv[1] == "ranked" else table.average)
