"""Models with dozens of parameters: whole cold processes, and their answers beside NUTS's."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bench import measure
from bench.cases import CASES, DATA

_FILES = {
    "wolves": "wolf.inp",
    "salmon": "chase.inp",
    "geese": "geese.inp",
    "example": "example.data.txt",
    "swallows": "swallows.csv",
}
_ANIMALS, _OCCASIONS = (10_000, 100_000), 20
FOR_WOLVES, _FOR_SWALLOWS = 1_400, 4_600  # As few draws as give NUTS an ESS of about 1,000.
# The warm-up and the draws of each of the peer's chains.
_LONG = {"wolves": (500, 5000), "salmon": (500, 5000), "geese": (700, 2000)}
_LONG["swallows"] = 500, 4000
_COSTLY = 400, 1000


def large() -> None:
    """The median of three processes that have no compiled programs; one for the simulated."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files, voles = _files(folder), CASES["voles"]
        voles.frame().to_csv(folder / "voles.csv", index=False)
        commands = {
            "NUTS on the voles": ["bench.peers.nuts", voles.peer_model, folder / "voles.csv"],
            "NUTS on the wolves": ["bench.peers.nuts_large", files["wolves"], FOR_WOLVES],
            "NUTS on the swallows": ["bench.peers.nuts_large", files["swallows"], _FOR_SWALLOWS],
        } | {name: ["bench.large_fits", name, file] for name, file in files.items()}
        runs: dict[str, list] = {name: [] for name in commands}
        for turn in range(3):
            for name, command in commands.items():
                if not (turn and name.endswith("animals")):
                    runs[name].append(cold(command, folder / f"{turn} {name}"))
    medians = {name: sorted(own)[len(own) // 2] for name, own in runs.items()}
    unit = medians["NUTS on the voles"][0]
    rows = [
        [
            name,
            f"{seconds:.1f}",
            f"{seconds / unit:.2f}",
            f"{gigabytes:.2f}",
            words * (name in files),
        ]
        for name, (seconds, gigabytes, words) in medians.items()
    ]
    measure.show("A whole process", ["Work", "s", "Units", "GB", "Least ESS; warnings"], rows)


def large_answers() -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = _files(Path(folder))
        rows = [_compared(name, files[name]) for name in list(files)[:-1]]
    header = ["Work", "Parameters", "Peer's least ESS", "Largest gap, in sd", "In MCSE", "sd / sd"]
    measure.show("Beside a long run of NUTS", header, rows)


def _files(folder: Path) -> dict[str, Path]:
    files = {name: DATA / "open" / file for name, file in _FILES.items()}
    for animals in _ANIMALS:
        file = files[f"{animals:,} animals"] = folder / f"{animals}.csv"
        _simulated(animals).to_csv(file, index=False)
    return files


def _simulated(animals: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, first = rng.normal(size=animals), rng.integers(_OCCASIONS - 1, size=animals)
    logits, p = rng.normal(1.2, 0.3, _OCCASIONS), rng.uniform(0.35, 0.65, _OCCASIONS)
    is_alive, columns = np.zeros(animals, bool), {}
    for t in range(_OCCASIONS):
        is_alive &= rng.random(animals) < 1 / (1 + np.exp(-logits[t] - 0.4 * x))
        columns[f"y{t + 1}"] = (is_alive & (rng.random(animals) < p[t]) | (first == t)).astype(int)
        is_alive |= first == t
    return pd.DataFrame(columns).assign(x=x)


def cold(command: list, cache: Path) -> tuple[float, float, str]:
    """Its seconds, its peak gigabytes and the last line that it printed."""
    whole, start = [sys.executable, "-m", *map(str, command)], time.perf_counter()
    with subprocess.Popen(
        whole,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env=os.environ | {"XDG_CACHE_HOME": str(cache)},
    ) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, printed.splitlines()[-1]


def _compared(name: str, file: Path) -> list[str]:
    from arviz_stats.base import array_stats

    ours, theirs = (measure.isolated(run, name, file) for run in (_jaxcr, _peer))
    names = [name for name in theirs if name in ours]
    both = [np.moveaxis(measure.side_by_side(draws, names), 2, 0) for draws in (ours, theirs)]
    means, sds = ([own(x, axis=(1, 2)) for x in both] for own in (np.mean, np.std))
    errors = np.hypot(*([array_stats.mcse(x) for x in each] for each in both))
    gaps, ratios = np.abs(means[0] - means[1]), sds[0] / sds[1]
    return [
        name,
        f"{len(gaps)}",
        f"{min(map(measure.bulk_ess, both[1])):,.0f}",
        f"{np.max(gaps / sds[1]):.2f}",
        f"{np.max(gaps / errors):.1f}",
        f"{ratios.min():.2f} to {ratios.max():.2f}",
    ]


def _jaxcr(name: str, file: Path) -> dict[str, np.ndarray]:
    from bench.large_fits import fitted

    draws = {key: x.values for key, x in fitted(name, file).draws.items()}
    if name in _LONG:
        return draws
    # The peer has its own coefficients of survival, but for the number's.
    return {"p": draws["p"], "phi_number": draws["phi_weight" if name == "example" else "phi_x"]}


def _peer(name: str, file: Path) -> dict[str, np.ndarray]:
    from bench.large_fits import CHASE_INTERVALS
    from bench.peers import nuts_large

    if name == "wolves":
        model = nuts_large.wolves(file)
    elif name == "salmon":
        intervals = np.array(CHASE_INTERVALS)
        model = partial(nuts_large.jolly_seber, *nuts_large.read_inp(file), intervals)
    elif name == "geese":
        histories, frequencies = nuts_large.read_inp(file)
        m_array = nuts_large.m_array(histories, frequencies[:, 0])
        model = partial(nuts_large.by_time_and_state, *m_array)
    elif name == "swallows":
        model = partial(nuts_large.fledglings, nuts_large.swallows(file))
    elif name == "example":
        table = pd.read_csv(file, sep=r"\s+", dtype={"ch": str})
        histories = np.array([list(map(int, history)) for history in table["ch"]])
        covariates = (table["sex"] == "M").to_numpy(), table["weight"].to_numpy()
        model = partial(nuts_large.with_covariates, histories, *covariates)
    else:
        table = pd.read_csv(file).to_numpy()
        model = partial(nuts_large.with_covariates, table[:, :-1].astype(int), None, table[:, -1])
    settings = {
        "dense_mass": name not in ("wolves", "salmon", "swallows"),
        "target_accept_prob": 0.9,
    }
    return nuts_large.sample(model, *_LONG.get(name, _COSTLY), **settings)
