"""Open models with dozens of parameters, each with its likelihood written by hand, under NUTS.

The priors are jaxcr's defaults. Run as a script, this is the whole of what a user would run for
the wolves or the swallows: `python -m bench.peers.nuts_large wolf.inp DRAWS`.
"""

import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

from bench.peers.nuts import CHAINS


def read_inp(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A MARK file's histories, and each group's frequencies. A negative one was not released."""
    text = re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.DOTALL)
    records = [record.split() for record in text.split(";") if record.strip()]
    histories = np.array([list(map(int, record[0])) for record in records])
    return histories, np.array([record[1:] for record in records], dtype=float)


def m_array(histories: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Releases by (interval, state, interval of recapture, state); and those never recaptured."""
    intervals, states = histories.shape[1] - 1, histories.max()
    found, lost = np.zeros((intervals, states) * 2), np.zeros((intervals, states))
    for history, frequency in zip(histories, frequencies, strict=True):
        times = np.flatnonzero(history)
        places = history[times] - 1
        np.add.at(found, (times[:-1], places[:-1], times[1:] - 1, places[1:]), abs(frequency))
        if times[-1] < intervals and frequency > 0:
            lost[times[-1], places[-1]] += frequency
    return found, lost


def log_recaptures(phi: jax.Array, p: jax.Array, found: np.ndarray, lost: np.ndarray) -> jax.Array:
    """Of a one-state m-array. Sums of logs leave only one matrix of exponentials to take."""
    found, lost = found[:, 0, :, 0], lost[:, 0]
    log_missed = jnp.log(phi) + jnp.log1p(-p)
    before = jnp.cumsum(log_missed) - log_missed
    is_later = np.triu(np.ones(found.shape, dtype=bool))
    logs = jnp.where(is_later, before + jnp.log(phi * p) - before[:, None], 0)
    never = 1 - jnp.sum(is_later * jnp.exp(logs), axis=1)
    return jnp.sum(found * logs) + lost @ jnp.log(never)


def by_time(found: np.ndarray, lost: np.ndarray) -> None:
    phi, p = (numpyro.sample(name, dist.Uniform().expand([len(lost)])) for name in ("phi", "p"))
    numpyro.factor("recaptures", log_recaptures(phi, p, found, lost))


def by_time_and_state(found: np.ndarray, lost: np.ndarray) -> None:
    intervals, states = lost.shape
    phi, p = (numpyro.sample(name, dist.Uniform().expand(lost.shape)) for name in ("phi", "p"))
    psi = numpyro.sample("psi", dist.Dirichlet(np.ones((intervals, states, states))))
    releases, chances = np.eye(lost.size).reshape(lost.size, intervals, states), []
    at_large = jnp.zeros((lost.size, states))
    for t in range(intervals):
        arrived = ((at_large + releases[:, t]) * phi[t]) @ psi[t]
        chances.append(arrived * p[t])
        at_large = arrived * (1 - p[t])
    cells = jnp.stack(chances, axis=1).reshape(found.shape)
    numpyro.factor("found", jnp.sum(found * jnp.log(jnp.where(found > 0, cells, 1))))
    numpyro.factor("lost", jnp.sum(lost * jnp.log1p(-cells.sum(axis=(2, 3)))))


def jolly_seber(histories: np.ndarray, frequencies: np.ndarray, intervals: np.ndarray) -> None:
    """Schwarz and Arnason's likelihood, with each group's N summed out under the prior 1/N."""
    occasions, groups = histories.shape[1], frequencies.shape[1]
    phi = numpyro.sample("phi", dist.Uniform().expand([groups, occasions - 1])) ** intervals
    p = numpyro.sample("p", dist.Uniform().expand([groups, occasions]))
    entry = numpyro.sample("entry", dist.Dirichlet(np.ones(occasions)))
    unmarked = [entry[0] * jnp.ones(groups)]
    for t in range(1, occasions):
        unmarked.append(unmarked[-1] * (1 - p[:, t - 1]) * phi[:, t - 1] + entry[t])
    first = jnp.stack(unmarked, axis=1) * p
    p_seen = numpyro.deterministic("p_seen", first.sum(axis=1))
    for group, animals in enumerate(frequencies.T):
        marked = np.bincount(histories.argmax(axis=1), np.abs(animals), occasions)
        recaptures = log_recaptures(phi[group], p[group, 1:], *m_array(histories, animals))
        numpyro.factor(
            f"group {group}", marked @ jnp.log(first[group] / p_seen[group]) + recaptures
        )


def covariate_likelihood(
    histories: np.ndarray, columns: np.ndarray
) -> Callable[[jax.Array, jax.Array, jax.Array], jax.Array]:
    """The CJS likelihood of logit phi = a[t] + columns @ slopes and p[t], animal by animal.

    The odds against survival are a product, so each animal costs one exponential and one log.
    """
    intervals = np.arange(histories.shape[1] - 1)[:, None]
    first = histories.argmax(axis=1)
    last = len(intervals) - histories[:, ::-1].argmax(axis=1)
    lived, unknown = (first <= intervals) & (intervals < last), intervals >= last
    caught = (lived * histories.T[1:]).sum(axis=1)
    missed = lived.sum(axis=1) - caught

    def log_likelihood(a: jax.Array, slopes: jax.Array, p: jax.Array) -> jax.Array:
        animal_odds, time_odds = jnp.exp(-(slopes @ columns.T)), jnp.exp(-a)

        def step_back(chance: jax.Array, at: tuple) -> tuple[jax.Array, None]:
            odds, p_next, has_lived, is_unknown = at
            phi = 1 / (1 + odds * animal_odds)
            never_again = 1 - phi + phi * (1 - p_next) * chance
            return jnp.where(is_unknown, never_again, jnp.where(has_lived, phi, 1) * chance), None

        steps = time_odds, p, lived, unknown
        chances, _ = jax.lax.scan(step_back, jnp.ones(len(first)), steps, reverse=True)
        return jnp.log(chances).sum() + caught @ jnp.log(p) + missed @ jnp.log1p(-p)

    return log_likelihood


def with_covariates(histories: np.ndarray, label: np.ndarray | None, number: np.ndarray) -> None:
    """Survival by a label of two levels, a number and time, and capture by time."""
    factors = np.column_stack([np.ones(len(number)), *([] if label is None else [label])])
    residuals = number - factors @ np.linalg.lstsq(factors, number)[0]
    intervals = histories.shape[1] - 1
    slopes = numpyro.sample("slopes", dist.Normal(0, 2.5).expand([factors.shape[1]]))
    if label is None:  # Each interval's survival is then uniform.
        a = numpyro.sample("levels", dist.Logistic().expand([intervals]))
    else:
        contrasts = numpyro.sample("phi_time", dist.Normal(0, 2.5).expand([intervals - 1]))
        a = numpyro.sample("level", dist.Logistic()) + jnp.append(0, contrasts)
    p = numpyro.sample("p", dist.Uniform().expand([intervals]))
    numpyro.deterministic("phi_number", slopes[-1] / residuals.std())
    columns = np.column_stack([factors[:, 1:], residuals / residuals.std()])
    numpyro.factor("histories", covariate_likelihood(histories, columns)(a, slopes, p))


def fledglings(table: dict[str, np.ndarray]) -> None:
    """Survival by day, care, year and family; capture by year, a trend and family. Non-centred."""
    caught, care, year, family = (table[name] for name in ("caught", "care", "year", "family"))
    days, years, families = (
        np.arange(caught.shape[1] - 1)[:, None],
        year.max() + 1,
        family.max() + 1,
    )

    def effects(name: str, levels: int) -> jax.Array:
        sd = numpyro.sample(f"{name}_sd", dist.HalfNormal())
        return sd * numpyro.sample(f"{name}_z", dist.Normal().expand([levels]))

    by_day = numpyro.sample("phi_days", dist.Logistic().expand([len(days)]))
    by_year = numpyro.sample("p_years", dist.Logistic().expand([years]))
    slopes = numpyro.sample("slopes", dist.Normal(0, 2.5).expand([2]))
    numpyro.deterministic("phi_care", slopes[0] / care.std())
    numpyro.deterministic("p_Time", slopes[1] / days.std())
    of_year, of_family, p_family = (
        effects("phi_year", years),
        effects("phi_family", families),
        effects("p_family", families),
    )
    own_phi = slopes[0] * (care - care.mean()) / care.std()
    own_phi += (of_year - of_year.mean())[year] + (of_family - of_family.mean())[family]
    own_p = by_year[year] + (p_family - p_family.mean())[family]
    phi = 1 / (1 + jnp.exp(-by_day)[:, None] * jnp.exp(-own_phi))
    p = 1 / (1 + jnp.exp(-slopes[1] * (days - days.mean()) / days.std()) * jnp.exp(-own_p))

    last = len(days) - caught[:, ::-1].argmax(axis=1)
    lived = (caught.argmax(axis=1) <= days) & (days < last)
    known = jnp.where(lived, phi * jnp.where(caught.T[1:], p, 1 - p), 1).prod(axis=0)

    def never_again(chance: jax.Array, at: tuple) -> tuple[jax.Array, None]:
        phi, p, is_unknown = at
        return jnp.where(is_unknown, 1 - phi + phi * (1 - p) * chance, chance), None

    unknown, _ = jax.lax.scan(
        never_again, jnp.ones(len(last)), (phi, p, days >= last), reverse=True
    )
    numpyro.factor("histories", jnp.log(known * unknown).sum())


def swallows(path: Path) -> dict[str, np.ndarray]:
    rows = np.char.strip(np.loadtxt(path, dtype=str, delimiter=",", skiprows=1), '"')
    year, family = (np.unique(column, return_inverse=True)[1] for column in rows.T[2:])
    caught = np.array([list(map(int, history)) for history in rows[:, 0]]) > 0
    return {"caught": caught, "care": rows[:, 1].astype(float), "year": year, "family": family}


def sample(model: Callable[[], None], warmup: int, draws: int, **settings: float) -> dict:
    """(chain, draw, ...) by name, with a chain on each core."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", CHAINS)

    @jax.pmap
    def chain(key: jax.Array) -> dict:
        mcmc = MCMC(
            NUTS(model, **settings), num_warmup=warmup, num_samples=draws, progress_bar=False
        )
        mcmc.run(key)
        return mcmc.get_samples()

    return jax.device_get(chain(jax.random.split(jax.random.PRNGKey(1), CHAINS)))


def wolves(path: Path) -> Callable[[], None]:
    histories, frequencies = read_inp(path)
    return partial(by_time, *m_array(histories, frequencies[:, 0]))


if __name__ == "__main__":
    file = Path(sys.argv[1])
    model = wolves(file) if file.suffix == ".inp" else partial(fledglings, swallows(file))
    draws = sample(model, 500, int(sys.argv[2]) // CHAINS)
    numpyro.diagnostics.print_summary(draws)
