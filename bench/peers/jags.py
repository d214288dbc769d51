"""The usual augmented models under JAGS's command line, with a chain on each core."""

import os
import tempfile
import time
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

import numpy as np

from bench.cases import Case

CHAINS = min(os.cpu_count() or 1, 4)

_COVARIATE = """
    for (i in 1:M) {
        z[i] ~ dbern(psi)
        x[i] ~ dnorm(mu, tau)
        y[i] ~ dbin(z[i] * ilogit(%s), T)
    }
    mu ~ dnorm(0, 0.01)
"""
MODELS = {
    "mean_only": _COVARIATE % "x[i]" + "tau <- 1",
    "all_unknown": _COVARIATE % "b0 + b1 * x[i]"
    + "b0 ~ dt(0, 1, 3)\n b1 ~ dt(0, 1, 3)\n sigma ~ dt(0, 1, 3) T(0,)\n tau <- 1 / sigma^2",
}
# Beta(0.0001, 1) is as near as JAGS comes to the prior 1/N.
_ABUNDANCE = "psi ~ dbeta(0.0001, 1)\n N <- sum(z)"


def run(case: Case, steps: int) -> tuple[np.ndarray, float]:
    """(chain, draw) of N, and the seconds taken beyond start-up and compilation."""
    data, starts = _inputs(case)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model").write_text(f"model {{\n{MODELS[case.peer_model]}\n{_ABUNDANCE}\n}}\n")
        (folder / "data").write_text(_dump(data))
        for chain in range(CHAINS):
            seeding = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain + 1}\n'
            (folder / f"starts{chain}").write_text(_dump(starts) + seeding)
        idle = _timed(folder, "")
        sampling = f"adapt {min(500, steps // 10)}\nmonitor N\nupdate {steps}\ncoda N, stem(@)\n"
        seconds = _timed(folder, sampling) - idle
        chains = [np.loadtxt(folder / f"c{chain}chain1.txt")[:, 1] for chain in range(CHAINS)]
    return np.array(chains), seconds


def _inputs(case: Case) -> tuple[dict, dict]:
    frame = case.frame()
    histories, size = frame.filter(regex=r"^y\d").to_numpy(), case.augmented

    def padded(values: np.ndarray, fill: float) -> np.ndarray:
        return np.r_[values, np.full(size - len(values), fill)]

    seen = len(frame)
    data = {
        "M": size,
        "T": histories.shape[1],
        "y": padded(histories.sum(axis=1), 0),
        "z": padded(np.ones(seen), np.nan),
        "x": padded(frame["x"], np.nan),
    }
    members = np.r_[np.full(seen, np.nan), np.arange(size - seen) % 2]
    return data, {"z": members, "psi": 0.5, "mu": frame["x"].mean()}


def _dump(variables: dict) -> str:
    lines = []
    for name, value in variables.items():
        cells = ", ".join("NA" if np.isnan(x) else f"{x:.10g}" for x in np.ravel(value, order="F"))
        shape = ", ".join(map(str, np.shape(value)))
        text = f"structure(c({cells}), .Dim = c({shape}))" if np.ndim(value) > 1 else f"c({cells})"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def _timed(folder: Path, commands: str) -> float:
    for chain in range(CHAINS):
        opening = f'model in "model"\ndata in "data"\ncompile\nparameters in starts{chain}\n'
        script = f"{opening}initialize\n{commands.replace('@', f'c{chain}')}exit\n"
        (folder / f"script{chain}").write_text(script)
    start = time.perf_counter()
    processes = [
        Popen(["jags", f"script{chain}"], cwd=folder, stdout=DEVNULL, stderr=PIPE)
        for chain in range(CHAINS)
    ]
    messages = [process.communicate()[1].decode() for process in processes]
    if any(process.returncode for process in processes):
        raise RuntimeError(f"JAGS failed: {messages}")
    return time.perf_counter() - start
