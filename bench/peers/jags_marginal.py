"""The models for JAGS as an expert would write them: on sufficient statistics, with nothing latent.

A factor that is no standard density enters by the zeros trick. N is drawn afterwards, untimed.
"""

from math import comb

import numpy as np

from bench.cases import Bears, Case, m_array_by_lag
from bench.peers.jags import sample

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)

_UNSEEN = """
    for (k in 1:K) { missed[k] <- ilogit(-(%s))^T }
    p_seen <- 1 - inprod(weights, missed)
    zero ~ dpois(100000 + n * log(p_seen))
    mu ~ dnorm(0, 0.01)
"""
CLOSED = {
    "mean_only": _UNSEEN % "mu + nodes[k]" + "x_bar ~ dnorm(mu, n)",
    "all_unknown": _UNSEEN % "b0 + b1 * (mu + sigma * nodes[k])"
    + """
        for (i in 1:length(x)) { captures[i] ~ dbin(ilogit(b0 + b1 * x[i]), T * animals[i]) }
        x_bar ~ dnorm(mu, n / sigma^2)
        squares ~ dgamma((n - 1) / 2, 1 / (2 * sigma^2))
        b0 ~ dt(0, 1, 3)
        b1 ~ dt(0, 1, 3)
        sigma ~ dt(0, 1, 3) T(0,)
    """,
    "heterogeneous": """
        for (k in 1:K) { p[k] <- ilogit(mu + sigma * nodes[k]) }
        for (j in 1:T) { chances[j] <- ways[j] * inprod(weights, p^j * (1 - p)^(T - j)) }
        frequencies ~ dmulti(chances, n)
        p_seen <- sum(chances)
        mu ~ dlogis(0, 1)
        sigma ~ dnorm(0, 1) T(0,)
    """,
}

# The m-array's multinomials reduce to these counts.
_CJS = """
    survivals ~ dbin(phi, survivals_again)
    recaptures ~ dbin(p, survivals_again)
    never[1] <- 1 - phi * p
    for (k in 2:length(lost)) { never[k] <- 1 - phi + phi * (1 - p) * never[k - 1] }
    for (k in 1:length(lost)) { lost[k] ~ dbin(never[k], lost_again[k]) }
    phi ~ dunif(0, 1)
    p ~ dunif(0, 1)
"""
# On the m-array, pooled by lag. Broken sticks make psi uniform, and let the slice sampler move it.
_THREE_STATES = """
    for (r in 1:3) {
        phi[r] ~ dunif(0, 1)
        p[r] ~ dunif(0, 1)
        first[r] ~ dbeta(1, 2)
        second[r] ~ dunif(0, 1)
        psi[r, 1:3] <- c(first[r], (1 - first[r]) * second[r], (1 - first[r]) * (1 - second[r]))
        moves[r, 1:3] <- phi[r] * psi[r, ]
        caught[r, 1:3] <- p
    }
    reached[1:3, 1:3, 1] <- moves
    for (k in 2:L) { reached[1:3, 1:3, k] <- (reached[, , k - 1] * (1 - caught)) %*% moves }
    never[1:3, 1] <- 1 - moves %*% p
    for (k in 2:L) { never[1:3, k] <- never[, k - 1] - reached[, , k] %*% p }
    terms <- sum(found * log(reached)) + inprod(recaptures, log(p)) + sum(lost * log(never))
    zero ~ dpois(-terms)
"""
# As in nuts_spatial.py. JAGS's exp takes no arrays, but its power does.
_BEARS = """
    rate <- -1 / (2 * sigma^2)
    totals <- T * baseline * (e^(rate * across) %*% t(e^(rate * along)))
    p_seen <- sum(1 - e^(-totals)) / cells
    log_odds <- log(e^(baseline * e^(rate * squares)) - 1 + 1.0E-300)
    for (i in 1:n) {
        for (k in 1:K) { exposure[i, k] <- totals[columns[i, k], rows[i, k]] }
        records[i] <- sum(e^(counts[i, ] %*% log_odds[pairs[i, ], ] - exposure[i, ]))
    }
    zero ~ dpois(100000 + (n + 1) * log(p_seen) - sum(log(records)))
    baseline ~ dunif(0, 1)
    sigma ~ dunif(0, 50)
"""


def run(case: Case, steps: int) -> tuple[np.ndarray, float]:
    """(chain, draw) of N, and the seconds that the chains took."""
    frame = case.frame()
    histories = frame.filter(regex=r"^y\d").to_numpy()
    (seen, occasions), times = histories.shape, histories.sum(axis=1)
    data = {"n": seen, "T": occasions, "K": len(NODES), "nodes": NODES}
    data["weights"], starts = WEIGHTS / WEIGHTS.sum(), {"mu": 0}
    if case.peer_model == "heterogeneous":
        data["frequencies"] = np.bincount(times, minlength=occasions + 1)[1:]
        data["ways"] = [comb(occasions, j + 1) for j in range(occasions)]
    else:
        data |= {"zero": 0, "x_bar": frame["x"].mean()}
    if case.peer_model == "all_unknown":
        x, places, animals = np.unique(frame["x"], return_inverse=True, return_counts=True)
        data |= {"x": x, "animals": animals, "captures": np.bincount(places, times)}
        data["squares"] = frame["x"].var() * (seen - 1)
    draws, seconds = sample(CLOSED[case.peer_model], data, starts, ["p_seen"], steps)
    return _totals(seen, draws), seconds


def run_survival(histories: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """Of phi, p and any psi."""
    found, lost = m_array_by_lag(histories)
    if histories.max() == 1:
        survivals = found.ravel() @ np.arange(1, len(found) + 1)
        data = {"survivals": survivals, "survivals_again": survivals, "recaptures": found.sum()}
        data |= {"lost": lost.ravel(), "lost_again": lost.ravel()}
        return sample(_CJS, data, {}, ["phi", "p"], steps)
    data = {"L": len(found), "found": found.transpose(1, 2, 0), "lost": lost.T, "zero": 0}
    data["recaptures"] = found.sum(axis=(0, 1))
    return sample(_THREE_STATES, data, {}, ["phi", "p", "psi"], steps)


_SWALLOWS = """
level ~ dlogis(0, 1)
phi_care ~ dnorm(0, 0.16)
p_Time ~ dnorm(0, 4)
phi_year_sd ~ dnorm(0, 1) T(0,)
phi_family_sd ~ dnorm(0, 1) T(0,)
p_family_sd ~ dnorm(0, 1) T(0,)
for (t in 1:T) { raw[t] ~ dnorm(0, 0.16) }
for (t in 1:T) { day[t] <- raw[t] * (t != middle) }
for (y in 1:Y) {
  phi_year[y] ~ dnorm(level, 1 / phi_year_sd^2)
  p_year[y] ~ dlogis(0, 1)
}
for (f in 1:F) {
  a[f] ~ dnorm(phi_year[year[f]], 1 / phi_family_sd^2)
  b[f] ~ dnorm(p_year[year[f]], 1 / p_family_sd^2)
  for (t in 1:T) {
    p[f, t] <- ilogit(b[f] + p_Time * (t - (T + 1) / 2))
    caught[f, t] ~ dbin(p[f, t], watched[f, t])
  }
}
for (k in 1:K) {
  own[k] <- a[family[k]] + phi_care * care[k]
  chi[k, T + 1] <- 1
  for (t in 1:T) {
    phi[k, t] <- ilogit(own[k] + day[t])
    chi[k, t] <- 1 - phi[k, t] + phi[k, t] * (1 - p[family[k], t]) * chi[k, t + 1]
  }
}
for (j in 1:L) { survived[j] ~ dbin(phi[lived_at[j, 1], lived_at[j, 2]], lived[j]) }
for (j in 1:E) { lost_again[j] ~ dbin(chi[lost_at[j, 1], lost_at[j, 2]], lost[j]) }
"""


def run_swallows(table: dict, names: list[str], steps: int) -> tuple[np.ndarray, float]:
    """With the states summed out, counts for like birds, and the effects centred.

    The days' effects are contrasts, with priors a little unlike jaxcr's.
    """
    caught, days = table["caught"], np.arange(table["caught"].shape[1] - 1)
    kinds, of_birds = np.unique(np.c_[table["family"], table["care"]], axis=0, return_inverse=True)
    of_kind = 1.0 * (np.arange(len(kinds))[:, None] == of_birds.ravel())
    of_family = 1.0 * (np.unique(table["family"])[:, None] == table["family"])
    last = len(days) - caught[:, ::-1].argmax(axis=1)[:, None]
    is_alive = (caught.argmax(axis=1)[:, None] <= days) & (days < last)
    lived, lost = of_kind @ is_alive, of_kind @ (days == last)
    data = {"T": len(days), "F": len(of_family), "K": len(kinds), "Y": table["year"].max() + 1}
    data |= {"middle": len(days) - 3, "year": table["year"][of_family.argmax(axis=1)] + 1}
    data |= {"family": kinds[:, 0] + 1, "care": kinds[:, 1]}
    data |= {"caught": of_family @ (is_alive & caught[:, 1:]), "watched": of_family @ is_alive}
    data |= {"L": np.count_nonzero(lived), "lived_at": np.argwhere(lived) + 1}
    data |= {"E": np.count_nonzero(lost), "lost_at": np.argwhere(lost) + 1}
    data |= dict.fromkeys(["lived", "survived"], lived[lived > 0])
    data |= dict.fromkeys(["lost", "lost_again"], lost[lost > 0])
    return sample(_SWALLOWS, data, {"p_Time": 0, "level": 2}, names, steps)


def run_bears(steps: int) -> tuple[np.ndarray, float]:
    bears = Bears.read()
    grid, seen = bears.grid(), len(bears.caught)
    members = [np.flatnonzero(grid.owners == animal) for animal in range(seen)]
    most = max(map(len, members))
    data = {
        **{"n": seen, "T": bears.occasions, "e": np.e, "zero": 0, "cells": grid.cells},
        **{"across": grid.across, "along": grid.along, "squares": grid.squares},
        **{"K": grid.columns.shape[1], "columns": grid.columns + 1, "rows": grid.rows + 1},
        "pairs": np.array([np.resize(own, most) + 1 for own in members]),
        "counts": np.array([np.pad(grid.counts[own], (0, most - len(own))) for own in members]),
    }
    draws, seconds = sample(_BEARS, data, {"baseline": 0.1, "sigma": 2}, ["p_seen"], steps)
    return _totals(seen + 1, draws) - 1, seconds


def _totals(seen: int, p_seen: np.ndarray) -> np.ndarray:
    return seen + np.random.default_rng(0).negative_binomial(seen, p_seen[..., 0])
