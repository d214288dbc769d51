"""JAGS with a chain on each core, and the textbook models, which have latent states."""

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
    "heterogeneous": """
        for (i in 1:M) {
            z[i] ~ dbern(psi)
            effect[i] ~ dnorm(0, 1)
            y[i] ~ dbin(z[i] * ilogit(mu + sigma * effect[i]), T)
        }
        mu ~ dlogis(0, 1)
        sigma ~ dnorm(0, 1) T(0,)
    """,
}
# Beta(0.0001, 1) is as near as JAGS comes to the prior 1/N.
_ABUNDANCE = "psi ~ dbeta(0.0001, 1)\n N <- sum(z)"

# The state-space model of Kery and Schaub (2012), chapter 7.
_CJS = """
    for (i in 1:n) {
        for (t in (first[i] + 1):T) {
            z[i, t] ~ dbern(phi * z[i, t - 1])
            y[i, t] ~ dbern(p * z[i, t])
        }
    }
    phi ~ dbeta(1, 1)
    p ~ dbeta(1, 1)
"""


def run(case: Case, steps: int) -> tuple[np.ndarray, float]:
    """(chain, draw) of N, and the seconds taken beyond start-up and compilation."""
    model = f"{MODELS[case.peer_model]}\n{_ABUNDANCE}"
    draws, seconds = sample(model, *_inputs(case), ["N"], steps)
    return draws[..., 0], seconds


def run_survival(histories: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """Of phi and p. The states that are known are given as data, which saves time."""
    histories = histories[histories[:, :-1].any(axis=1)]
    caught = histories > 0
    marked, due = caught.cumsum(axis=1) > 0, caught[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    data = {"n": len(caught), "T": caught.shape[1], "first": caught.argmax(axis=1) + 1}
    data |= {"y": histories, "z": np.where(marked & due, 1, np.nan)}
    return sample(_CJS, data, {"z": np.where(due, np.nan, 0)}, ["phi", "p"], steps)


def sample(
    model: str, data: dict, starts: dict, names: list[str], steps: int
) -> tuple[np.ndarray, float]:
    """(chain, draw, scalars) of the nodes in `names`, and the seconds as in `run`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model").write_text(f"model {{\n{model}\n}}\n")
        (folder / "data").write_text(_dump(data))
        for chain in range(CHAINS):
            seeding = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain + 1}\n'
            (folder / f"starts{chain}").write_text(_dump(starts) + seeding)
        idle = _timed(folder, "")
        monitors = "".join(f"monitor {name}\n" for name in names)
        sampling = f"adapt {min(500, steps // 10)}\n{monitors}update {steps}\n"
        seconds = _timed(folder, sampling + "coda *, stem(@)\n") - idle
        if seconds < 10:  # Writing the draws out is then a part of it, so time the same without.
            seconds = _timed(folder, sampling) - idle
        chains = [np.loadtxt(folder / f"c{chain}chain1.txt")[:, 1] for chain in range(CHAINS)]
    return np.reshape(chains, (CHAINS, -1, steps)).transpose(0, 2, 1), seconds


def _inputs(case: Case) -> tuple[dict, dict]:
    frame = case.frame()
    histories, size = frame.filter(regex=r"^y\d").to_numpy(), case.augmented

    def padded(values: np.ndarray, fill: float) -> np.ndarray:
        return np.concatenate([values, np.full((size - seen, *np.shape(values)[1:]), fill)])

    seen, occasions = histories.shape
    data = {"M": size, "T": occasions, "y": padded(histories.sum(axis=1), 0)}
    data["z"] = padded(np.ones(seen), np.nan)
    starts = {"z": np.r_[np.full(seen, np.nan), np.arange(size - seen) % 2], "psi": 0.5}
    if "x" in frame:
        data["x"], starts["mu"] = padded(frame["x"], np.nan), frame["x"].mean()
    return data, starts


def _dump(variables: dict) -> str:
    lines = []
    for name, value in variables.items():
        cells = ", ".join("NA" if np.isnan(x) else f"{x:.17g}" for x in np.ravel(value, order="F"))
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
