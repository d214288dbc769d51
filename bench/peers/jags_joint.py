"""Integrated population models in JAGS: m-arrays, summed broods, and the stages' sizes as nodes."""

from pathlib import Path

import numpy as np
import pandas as pd

from bench.peers import jags

_SHRIKES = """
    for (a in 1:2) {
        phi[a] ~ dunif(0, 1)
        young[a] ~ dunif(0, 10)
        fledged[a] ~ dpois(broods[a] * young[a])
        N[a, 1] ~ dunif(1, 300)
        for (lag in 1:(T - 1)) {
            again[a, lag] <- phi[a] * p * (phi[2] * (1 - p))^(lag - 1)
        }
        for (t in 1:(T - 1)) {
            cells[a, t, 1:(T - t)] <- again[a, 1:(T - t)]
            cells[a, t, T - t + 1] <- 1 - sum(again[a, 1:(T - t)])
            m[a, t, 1:(T - t + 1)] ~ dmulti(cells[a, t, 1:(T - t + 1)], released[a, t])
        }
    }
    for (t in 1:(T - 1)) {
        N[1, t + 1] <- phi[1] / 2 * (young[1] * N[1, t] + young[2] * N[2, t])
        N[2, t + 1] <- phi[2] * (N[1, t] + N[2, t])
    }
    for (t in 1:T) {
        count[t] ~ dnorm(N[1, t] + N[2, t], 1 / sd^2)
    }
    p ~ dunif(0, 1)
    sd ~ dunif(0.5, 100)
"""

_PEREGRINES = """
    for (k in 1:3) {
        level[k] ~ dlogis(0, 1)
        spread[k] ~ dnorm(0, 0.16) T(0,)
    }
    for (t in 1:T) {
        log_young[t] ~ dnorm(level[3], 1 / spread[3]^2)
        fledged[t] ~ dpois(broods[t] * exp(log_young[t]))
        count[t] ~ dpois(first[t] + older[t])
    }
    for (t in 1:(T - 1)) {
        for (a in 1:2) {
            effect[a, t] ~ dnorm(0, 1)
            S[a, t] <- ilogit(level[a] + spread[a] * effect[a, t])
        }
        r[t] <- ilogit(r_level + slope * (t - T / 2))
        ahead[t] <- (1 - S[2, t]) * r[t] + S[2, t] * ahead[t + 1]
        cells[t, 1] <- (1 - S[1, t]) * r[t]
        cells[t, 2] <- S[1, t] * ahead[t + 1]
        cells[t, 3] <- 1 - cells[t, 1] - cells[t, 2]
        fates[t, 1:3] ~ dmulti(cells[t, 1:3], ringed[t])
        # Those that were found later, given that: a product over the years that they lived
        lived[t] ~ dpois(1000 - adults[t] * log(S[2, t]) - deaths[t] * log((1 - S[2, t]) * r[t])
            + later[t] * log(max(ahead[t + 1], 1e-9)))

        one[t + 1] ~ dpois(exp(log_young[t]) / 2 * S[1, t] * (first[t] + older[t]))
        two[t + 1] ~ dbin(S[2, t], one[t])
        first[t + 1] ~ dbin(alpha, two[t + 1])
        older[t + 1] ~ dbin(S[2, t], two[t] + older[t])
    }
    ahead[T] <- 0
    one[1] ~ dcat(even)
    two[1] ~ dcat(even)
    first[1] ~ dbin(alpha, two[1])
    older[1] ~ dcat(even)
    alpha ~ dunif(0, 1)
    r_level ~ dlogis(0, 1)
    slope ~ dnorm(0, 100)
"""


def shrikes(folder: Path, steps: int) -> tuple[np.ndarray, float]:
    """Of phi, p, young and the counts' sd."""
    rings = pd.read_csv(folder / "woodchat-rings.csv", dtype={"ch": str})
    counts = pd.read_csv(folder / "woodchat-counts.csv")["count"].to_numpy()
    broods = pd.read_csv(folder / "woodchat-broods.csv").groupby("mother")["young"]
    years = len(counts)
    m_array = np.zeros((2, years, years))  # By age, year of release, and years to the next capture
    for history, marked, frequency in rings.to_numpy():
        seen = np.flatnonzero(np.array(list(history)) == "1")
        ages = 1 * ((seen > seen[0]) | (marked != "young"))
        m_array[ages, seen, np.diff(seen, append=years) - 1] += frequency
    data = {"T": years, "m": m_array[:, :-1], "released": m_array[:, :-1].sum(axis=2)}
    data |= {"count": counts, "fledged": broods.sum(), "broods": broods.size()}
    starts = {"phi": [0.3, 0.55], "young": [2.5, 3.5]}
    return _burnt_in(_SHRIKES, data, starts, ["phi", "p", "young", "sd"], steps)


def peregrines(folder: Path, steps: int) -> tuple[np.ndarray, float]:
    """Of the two survivals' and the young's levels and sds, the slope of r, and alpha."""
    rings = pd.read_csv(folder / "peregrine-recoveries.csv").to_numpy() > 0
    _, broods, fledged = pd.read_csv(folder / "peregrine-broods.csv").to_numpy().T
    counts = pd.read_csv(folder / "peregrine-counts.csv").iloc[:, 1]
    years, intervals = len(counts), np.arange(len(counts) - 1)[:, None]
    ringed, found = rings.argmax(axis=1), years - 1 - rings[:, ::-1].argmax(axis=1)
    kinds = np.array([found == ringed + 1, found > ringed + 1, found == ringed])
    fates = (ringed == intervals) @ (1 * kinds.T)
    data = {"T": years, "fates": fates, "ringed": fates.sum(axis=1), "later": fates[:, 1]}
    data["adults"] = ((ringed < intervals) & (intervals < found - 1)).sum(axis=1)
    data["deaths"] = (kinds[1] & (intervals == found - 1)).sum(axis=1)
    data |= {"lived": np.zeros(years - 1), "count": counts, "broods": broods, "fledged": fledged}
    data["even"] = np.ones(100)
    level = counts.rolling(9, min_periods=1, center=True).mean().to_numpy()
    shares = {"one": 0.45, "two": 0.3, "first": 0.15, "older": 0.85}
    starts = {name: np.round(share * level) for name, share in shares.items()}
    starts |= {"level": [0.4, 1.2, 0.3], "spread": [0.3, 0.2, 0.2], "r_level": -2}
    return _burnt_in(_PEREGRINES, data, starts, ["level", "spread", "slope", "alpha"], steps)


def _burnt_in(
    model: str, data: dict, starts: dict, names: list[str], steps: int
) -> tuple[np.ndarray, float]:
    """The first tenth is neither kept nor timed."""
    draws, seconds = jags.sample(model, data, starts, names, steps)
    return draws[:, steps // 10 :], 0.9 * seconds
