"""How long a user waits for a first fit, and then to review it: `python -m bench.waits NAME`."""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench import measure
from bench.cases import CASES, DATA
from bench.large import FOR_WOLVES, cold

_AWAY = {"phi": 0.8, "leave": 0.2, "stay_away": 0.4}
_BY_MASS = {"p_Intercept": -3, "p_mass": 0.05, "mass_mean": 40, "mass_sd": 10}
_ONCE = "walks", "levels"  # They take long enough for one run to tell.


def waits() -> None:
    """The median of three whole processes. Only one that is `again` finds compiled programs."""
    with tempfile.TemporaryDirectory() as name:
        folder, voles, wolves = Path(name), CASES["voles"], DATA / "open" / "wolf.inp"
        file, years = folder / "voles.csv", folder / "years.inp"
        years.write_text("".join(f"{history} 1;\n" for history in _years(28)))
        voles.frame().to_csv(file, index=False)
        priors = [f"--prior={name}={prior}" for name, prior in voles.settings["priors"].items()]
        by_command = ["jaxcr", "fit", file, "--p", "~ x", "--seed", "1", *priors]
        commands = {
            "NUTS on the voles": ["bench.peers.nuts", voles.peer_model, file],
            **dict.fromkeys(["voles, by command", "voles, by command, again"], by_command),
            **{name: ["bench.waits", "voles"] for name in ("voles", "voles, again")},
            "NUTS on the wolves": ["bench.peers.nuts_large", wolves, FOR_WOLVES],
            "wolves": ["bench.large_fits", "wolves", wolves],
            "NUTS on 28 years": ["bench.peers.nuts_large", years, FOR_WOLVES],
            "28 years": ["bench.large_fits", "wolves", years],
        } | {name: ["bench.waits", name] for name in ("54 nights", "20 nights by mass", *_ONCE)}
        runs: dict[str, list] = {name: [] for name in commands}
        for turn in range(3):
            for name, command in commands.items():
                if not (turn and name in _ONCE):
                    cache = folder / f"{turn} {name.removesuffix(', again')}"
                    runs[name].append(cold(command, cache))
    medians = {name: sorted(each)[len(each) // 2] for name, each in runs.items()}
    unit = medians["NUTS on the voles"][0]
    rows = [[k, f"{s:.1f}", f"{s / unit:.2f}", words[:40]] for k, (s, _, words) in medians.items()]
    measure.show("A whole process", ["Work", "s", "Units", "Least ESS"], rows)


def reviews() -> None:
    rows = [measure.isolated(_reviewed, name) for name in ("voles", "dippers", "geese", "capt")]
    header = ["Data", "`fit`, s", "`check`", "`report`", "Two fits", "`compare`"]
    measure.show("In one process, with nothing compiled", header, rows)


def _reviewed(name: str) -> list[str]:
    import jax

    import jaxcr

    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", jaxcr.FitWarning)
    data, models = _rivals(name)
    fit = partial(jaxcr.fit, data=data, seed=1, progress=False)
    (first, one), (second, other) = (_timed(fit, model) for model in models)
    with tempfile.TemporaryDirectory() as folder:
        checking, reporting = _timed(first.check)[1], _timed(first.report, f"{folder}/a.html")[1]
    comparing = _timed(jaxcr.compare, {"first": first, "second": second})[1]
    return [name, *(f"{x:.1f}" for x in (one, checking, reporting, one + other, comparing))]


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def _rivals(name: str) -> tuple[Any, list]:
    import jaxcr

    if name == "capt":
        files = (DATA / "spatial" / file for file in ("capt.txt", "trap.txt"))
        data = jaxcr.read_spatial(*files, detector="multi", unit="m")
        return data, [jaxcr.SCR(curve, buffer=100) for curve in ("HN", "EX")]
    if name == "voles":
        models = [jaxcr.Closed("~ mass"), jaxcr.Closed("~ mass + b")]
        return jaxcr.read_histories(DATA / "closed" / "voles.csv"), models
    if name == "dippers":
        data = jaxcr.read_histories(DATA / "open" / "dipper.inp", groups=2)
        return data, [jaxcr.CJS(), jaxcr.CJS("~ time")]
    models = [jaxcr.Multistate(), jaxcr.Multistate("~ state")]
    return jaxcr.read_histories(DATA / "open" / "geese.inp"), models


def _study(name: str) -> tuple[Any, Any]:
    import jaxcr

    if name in CASES:
        return jaxcr.Closed(**CASES[name].settings), jaxcr.read_histories(CASES[name].frame())
    if name == "levels":
        return jaxcr.CJS("~ (1 | family)"), jaxcr.read_histories(_families(2000))
    if name == "54 nights":
        model, truth, secondary = jaxcr.RobustDesign(), {"p": 0.15}, [6] * 9
    else:
        model, truth, secondary = jaxcr.RobustDesign(p="~ mass"), _BY_MASS, [4] * 5
    return model, jaxcr.simulate(model, truth | _AWAY, secondary=secondary, releases=50, seed=1)


def _years(count: int) -> list[str]:
    """40 animals are marked in each. Survival is about 0.7, and capture about 0.5."""
    rng, first = np.random.default_rng(0), np.repeat(np.arange(count - 1), 40)
    since, chances = (
        np.arange(count) - first[:, None],
        rng.beta([[14], [10]], [[6], [10]], (2, count)),
    )
    lived, caught = rng.random((2, *since.shape)) < chances[:, None]
    seen = (since == 0) | (since > 0) & caught & np.cumprod(lived | (since <= 0), axis=1)
    return ["".join(map(str, row)) for row in 1 * seen]


def _families(count: int) -> pd.DataFrame:
    """Three animals in each, on 8 occasions. The sd of the logit of their survival is 0.7."""
    rng, family = np.random.default_rng(0), np.repeat(np.arange(count), 3)
    phi = 1 / (1 + np.exp(-rng.normal(1, 0.7, count)[family]))
    first, is_alive, columns = rng.integers(6, size=len(family)), np.zeros(len(family), bool), {}
    for t in range(8):
        is_alive &= rng.random(len(family)) < phi
        columns[f"y{t + 1}"] = 1 * (is_alive & (rng.random(len(family)) < 0.6) | (first == t))
        is_alive |= first == t
    return pd.DataFrame(columns).assign(family=[f"family {k}" for k in family])


if __name__ == "__main__":
    import jaxcr

    fit = jaxcr.fit(*_study(sys.argv[1]), seed=1, progress=False)
    print(fit, f"{fit.summary()['ess'].min():,.0f}; {len(fit.warnings)} warnings", sep="\n")
