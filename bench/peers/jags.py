"""The usual models with latent states, under JAGS, with a chain on each core."""

import os
import tempfile
import time
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

import numpy as np

from bench.cases import WALKS_TRUTH, Bears, Case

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
    "walks": """
        for (i in 1:M) {
            z[i] ~ dbern(psi)
            for (k in 1:2) {
                x[i, 1, k] ~ dnorm(mu[k], tau[k])
                for (t in 2:T) { x[i, t, k] ~ dnorm(x[i, t - 1, k] + drift[k], step_tau[k]) }
            }
            for (t in 1:T) {
                y[i, t] ~ dbern(z[i] * ilogit(b0 + b[1] * x[i, t, 1] + b[2] * x[i, t, 2]))
            }
        }
        b0 ~ dt(0, 1, 3)
        for (k in 1:2) {
            b[k] ~ dt(0, 1, 3)
            mu[k] ~ dnorm(0, 1)
            drift[k] ~ dnorm(0, 1)
            sigma[k] ~ dnorm(0, 1) T(0,)
            step[k] ~ dnorm(0, 1) T(0,)
            tau[k] <- 1 / sigma[k]^2
            step_tau[k] <- 1 / step[k]^2
        }
    """,
}
# Beta(0.0001, 1) is as near as JAGS comes to the prior 1/N.
_ABUNDANCE = "psi ~ dbeta(0.0001, 1)\n N <- sum(z)"

# The model of Royle et al. (2014), section 17.6, whose uniform psi is a flat prior on N.
_BEARS = """
    for (i in 1:M) {
        z[i] ~ dbern(psi)
        for (k in 1:2) { s[i, k] ~ dunif(box[k], box[k + 2]) }
        for (j in 1:J) {
            square[i, j] <- (s[i, 1] - X[j, 1])^2 + (s[i, 2] - X[j, 2])^2
            y[i, j] ~ dbin(z[i] * (1 - exp(-baseline * exp(-square[i, j] / (2 * sigma^2)))), T)
        }
    }
    baseline ~ dunif(0, 1)
    sigma ~ dunif(0, 50)
    psi ~ dunif(0, 1)
    N <- sum(z)
"""

# The state-space models of Kery and Schaub (2012), chapters 7 and 9.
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
_MULTISTATE = """
    for (i in 1:n) {
        for (t in (first[i] + 1):T) {
            z[i, t] ~ dcat(moves[z[i, t - 1], ])
            y[i, t] ~ dcat(records[z[i, t], ])
        }
    }
    for (r in 1:S) {
        phi[r] ~ dbeta(1, 1)
        p[r] ~ dbeta(1, 1)
        psi[r, 1:S] ~ ddirch(ones)
        for (s in 1:S) {
            moves[r, s] <- phi[r] * psi[r, s]
            records[r, s] <- p[r] * equals(r, s)
        }
        moves[r, S + 1] <- 1 - phi[r]
        records[r, S + 1] <- 1 - p[r]
    }
    for (s in 1:(S + 1)) {
        moves[S + 1, s] <- equals(s, S + 1)
        records[S + 1, s] <- equals(s, S + 1)
    }
"""


def run(case: Case, steps: int) -> tuple[np.ndarray, float]:
    """(chain, draw) of N, and the seconds taken beyond start-up and compilation."""
    model = f"{MODELS[case.peer_model]}\n{_ABUNDANCE}"
    draws, seconds = sample(model, *_inputs(case), ["N"], steps)
    return draws[..., 0], seconds


def run_bears(steps: int, size: int = 700) -> tuple[np.ndarray, float]:
    """The run is short, so it is granted a start at the posterior's centre."""
    bears, rng = Bears.read(), np.random.default_rng(0)
    (seen, detectors), box = bears.caught.shape, np.reshape(bears.box, (2, 2))
    centres = rng.uniform(*box, (size, 2))
    centres[:seen] = bears.caught @ bears.places / bears.caught.sum(axis=1, keepdims=True)
    data = {"M": size, "J": detectors, "T": bears.occasions, "X": bears.places, "box": bears.box}
    data["y"] = np.vstack([bears.caught, np.zeros((size - seen, detectors))])
    starts = {"s": centres, "z": np.arange(size) < 510, "psi": 0.73, "baseline": 0.11, "sigma": 2}
    draws, seconds = sample(_BEARS, data, starts, ["N"], steps)
    return draws[..., 0], seconds


def run_survival(histories: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """Of phi, p and any psi. The states that are known are given as data, which saves time."""
    histories = histories[histories[:, :-1].any(axis=1)]
    caught, states = histories > 0, histories.max()
    marked, due = caught.cumsum(axis=1) > 0, caught[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    data = {"n": len(caught), "T": caught.shape[1], "first": caught.argmax(axis=1) + 1}
    if states == 1:
        data |= {"y": histories, "z": np.where(marked & due, 1, np.nan)}
        return sample(_CJS, data, {"z": np.where(due, np.nan, 0)}, ["phi", "p"], steps)
    data |= {"S": states, "ones": np.ones(states), "y": np.where(caught, histories, states + 1)}
    data["z"] = np.where(caught, histories, np.nan)
    starts = {"z": np.where(marked & ~caught, np.where(due, 1, states + 1), np.nan)}
    return sample(_MULTISTATE, data, starts, ["phi", "p", "psi"], steps)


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
        sampling = f"adapt {min(500, steps // 10)}\n{monitors}update {steps}\ncoda *, stem(@)\n"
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
    if case.peer_model == "walks":
        walks = np.stack([frame.filter(regex=rf"^{name}\d") for name in "ac"], axis=-1)
        data |= {"y": padded(histories, 0), "x": padded(walks, np.nan)}
        starts |= _walks_at_truth(data["x"], seen)
    return data, starts


def _walks_at_truth(given: np.ndarray, seen: int) -> dict:
    """This model mixes too slowly to burn in, so it is granted a start at the truth."""
    rng, truth = np.random.default_rng(0), WALKS_TRUTH
    sds = np.r_[truth["a_sd"], np.full(given.shape[1] - 1, truth["a_step_sd"])]
    paths = np.cumsum(sds[:, None] * rng.standard_normal(given.shape), axis=1)
    paths[:seen] += np.nanmean(given[:seen] - paths[:seen], axis=1, keepdims=True)
    return {
        "x": np.where(np.isnan(given), paths, np.nan),
        "z": np.r_[np.full(seen, np.nan), np.arange(seen, len(given)) < truth["N"]],
        "psi": truth["N"] / len(given),
        "b0": truth["p_Intercept"],
        "b": [truth["p_a"], truth["p_c"]],
        **{"mu": [0, 0], "drift": [0, 0], "sigma": sds[[0, 0]], "step": sds[[1, 1]]},
    }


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
