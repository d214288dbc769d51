"""Sparse studies with a known truth, for `bench defaults`. The simulators use nothing of jaxcr."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcr

Simulated = tuple[Any, float]
"""A table as a user would have it, and the true value of what they would report."""


class Row(NamedTuple):
    title: str
    model: Any
    simulate: Callable[[np.random.Generator], Simulated]
    reported: Callable[[Any], np.ndarray]  # From a fit's draws
    read: Callable[[Any], Any] = partial(jaxcr.read_histories, layout="live")
    batch: int | None = None  # 1 where the fits differ in shape, so that a stack would be padding


def _table(histories: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"ch": ["".join(map(str, row)) for row in histories * 1], **columns})
    return table[histories.any(axis=1)]


def closed(animals: int, p: np.ndarray, rng: np.random.Generator) -> Simulated:
    return _table(rng.random((animals, len(p))) < p), animals


def collars(animals: int, weeks: int, overall: float, rng: np.random.Generator) -> Simulated:
    """In MARK's pairs: 10 lived, 11 died, 00 dead already."""
    lives = np.cumprod(rng.random((animals, weeks)) < overall ** (1 / weeks), axis=1)
    at_risk = np.column_stack([np.ones(animals, int), lives[:, :-1]])
    return _table(np.dstack([at_risk, at_risk - lives]).reshape(animals, -1)), overall


def _lives(entries: np.ndarray, phi: Any, occasions: int, rng: np.random.Generator) -> np.ndarray:
    """(animals, occasions): whether each is alive."""
    times = np.arange(occasions)
    survives = (rng.random((len(entries), occasions)) < phi) | (times <= entries[:, None])
    return np.cumprod(survives, axis=1).astype(bool) & (times >= entries[:, None])


def _recaptures(
    marked: int, occasions: int, phi: Any, p: float, rng: np.random.Generator
) -> np.ndarray:
    first = np.repeat(np.arange(occasions - 1), marked)
    caught = (rng.random((len(first), occasions)) < p) | (np.arange(occasions) == first[:, None])
    return caught & _lives(first, phi, occasions, rng)


def long_lived(rng: np.random.Generator) -> Simulated:
    return _table(_recaptures(8, 20, 0.93, 0.3, rng)), 0.93


def two_sexes(rng: np.random.Generator) -> Simulated:
    """They differ far more than their years do. The truth is the females' survival."""
    histories = np.vstack([_recaptures(8, 12, phi, 0.5, rng) for phi in (0.9, 0.5)])
    return _table(histories, sex=np.repeat(["f", "m"], len(histories) // 2)), 0.9


def six_sites(rng: np.random.Generator) -> Simulated:
    caught = _recaptures(30, 6, 0.8, 0.5, rng)
    moves = (rng.random(caught.shape) > 0.95) * rng.integers(1, 6, caught.shape)
    sites = (rng.integers(6, size=(len(caught), 1)) + moves.cumsum(axis=1)) % 6
    return _table(caught * (sites + 1)), 0.95


def _stable(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """80 animals, whose deaths are made good on average. Also the number alive on each occasion."""
    entries = np.repeat(np.arange(12), [80, *rng.poisson(8, 11)])
    alive = _lives(entries, 0.9, 12, rng)
    return _table(alive & (rng.random(alive.shape) < 0.2)), alive.sum(axis=0)


def first_abundance(rng: np.random.Generator) -> Simulated:
    table, alive = _stable(rng)
    return table, alive[0]


def growth(rng: np.random.Generator) -> Simulated:
    table, alive = _stable(rng)
    return table, alive[-1] / alive[0]


def rings(rng: np.random.Generator) -> Simulated:
    """In MARK's pairs. 60 are ringed in each of 15 years, 0.8 survive, and a tenth are reported."""
    first, years = np.repeat(np.arange(15), 60), np.arange(15)
    death = first + rng.geometric(0.2, len(first)) - 1
    found = (death[:, None] == years) & (rng.random((len(first), 1)) < 0.1)
    return _table(np.dstack([first[:, None] == years, found]).reshape(len(first), -1)), 0.1


def skewed(rng: np.random.Generator) -> Simulated:
    mass = rng.lognormal(np.log(40), 0.6, 300)
    return _table(rng.random((300, 5)) < expit(0.03 * mass - 2.6)[:, None], mass=mass.round(1)), 300


def coded_sites(rng: np.random.Generator) -> Simulated:
    site = np.repeat(np.arange(12), 50)
    caught = rng.random((600, 5)) < expit(rng.normal(-1.2, 1, 12))[site, None]
    return _table(caught, site=site + 1), 600


def unlike_animals(rng: np.random.Generator) -> Simulated:
    return _table(rng.random((200, 10)) < expit(rng.normal(-1, 2, (200, 1)))), 2.0


def unlike_sites(rng: np.random.Generator) -> Simulated:
    """Ten sites of 12 collars, for one interval."""
    site = np.repeat(np.arange(10), 12)
    died = rng.random(len(site)) > expit(rng.normal(0, 2.5, 10))[site]
    return _table(np.column_stack([np.ones_like(died), died]), site=[f"s{k}" for k in site]), 2.5


def ghosts(rng: np.random.Generator) -> Simulated:
    """A twentieth of the captures are misread, and each makes a new animal."""
    caught = rng.random((100, 20)) < 0.05
    is_misread = caught & (rng.random(caught.shape) < 0.05)
    made_up = np.eye(20, dtype=bool)[np.nonzero(is_misread)[1]]
    return _table(np.vstack([caught & ~is_misread, made_up])), 100


def shy_and_bold(animals: int, periods: int, rng: np.random.Generator) -> Simulated:
    """A robust design with three occasions a period. The truth is the last N over the first."""
    entries = np.repeat(np.arange(periods), [animals] + [animals // 10] * (periods - 1))
    alive = _lives(entries, 0.9, periods, rng)
    is_bold = rng.random(len(alive)) < 0.5
    caught = rng.random((len(alive), 3 * periods)) < np.where(is_bold, 0.5, 0.12)[:, None]
    table = _table(caught & np.repeat(alive, 3, axis=1), sex=np.where(is_bold, "m", "f"))
    return table, alive[:, -1].sum() / alive[:, 0].sum()


def _harvested(
    chances: Callable[[int], np.ndarray], first: int, occasions: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """phi is 0.7 and f 0.4, and 30% of each catch is removed.

    Args:
        chances: For so many new animals, (animals, ...) chances of capture on an occasion.

    Returns:
        (occasions, animals, ...) captures, and who was removed.
    """
    p = chances(first)
    alive, removed, catches = np.ones(first, bool), np.zeros(first, bool), []
    for _ in range(occasions):
        catches.append(((rng.random(p.shape) < p).T & alive).T)
        removed |= catches[-1].reshape(len(p), -1).any(axis=1) & (rng.random(len(p)) < 0.3)
        alive &= ~removed
        born = rng.poisson(0.4 * alive.sum())
        alive = np.r_[alive & (rng.random(len(p)) < 0.7), np.ones(born, bool)]
        p, removed = np.concatenate([p, chances(born)]), np.r_[removed, np.zeros(born, bool)]
    caught = np.zeros((occasions, *p.shape), bool)
    for whole, catch in zip(caught, catches, strict=True):
        whole[: len(catch)] = catch
    return caught, removed


def harvest(rng: np.random.Generator) -> Simulated:
    caught, removed = _harvested(partial(np.full, fill_value=0.5), 400, 7, rng)
    return _table(caught.T, freq=np.where(removed, -1, 1)), 0.4


def uneven_years(rng: np.random.Generator) -> Simulated:
    """Twelve years at two sites, with visits in seven of them."""
    visits = np.array([0, 1, 2, 6, 7, 11, 12])
    first = np.repeat(visits[:-1], 50)
    caught = (rng.random((len(first), 13)) < 0.5) | (np.arange(13) == first[:, None])
    moves = (rng.random(caught.shape) < 0.1).cumsum(axis=1) + rng.integers(2, size=(len(first), 1))
    return _table((caught * _lives(first, 0.9, 13, rng) * (moves % 2 + 1))[:, visits]), 0.9


def live_and_dead(rng: np.random.Generator) -> Simulated:
    """In MARK's pairs. 15 are marked in each of 12 years; S is 0.9, and F 0.8."""
    first, years = np.repeat(np.arange(12), 15), np.arange(12)
    death = (first + rng.geometric(0.1, len(first)) - 1)[:, None]
    caught = (rng.random((len(first), 12)) < 0.3) & (first[:, None] < years) & (years <= death)
    caught &= _lives(first, 0.8, 12, rng)
    found = (death == years) & (rng.random((len(first), 1)) < 0.3)
    return _table(np.dstack([caught | (first[:, None] == years), found]).reshape(-1, 24)), 0.9


def nests(rng: np.random.Generator) -> Simulated:
    """In 12 habitats, which are alike. Each nest is visited every third day for 24 days."""
    lived = np.minimum((rng.geometric(0.02, 60) - 1) // 3 * 3, 24)
    failed = lived < 24
    columns = {"FirstFound": 1, "LastPresent": 1 + lived, "LastChecked": 1 + lived + 3 * failed}
    habitat = [f"h{k % 12}" for k in range(60)]
    return pd.DataFrame({**columns, "Fate": 1 * failed, "habitat": habitat}), 0.98


def _lines(
    density: float, width: float, chance: Callable[..., np.ndarray], rng: np.random.Generator
) -> pd.DataFrame:
    """Twenty lines of 2 km, in m. `chance` takes the distances and the groups' sizes."""
    count = rng.poisson(density * 80 * width / 1000)
    distances, sizes = rng.uniform(0, width, count), rng.geometric(0.25, count)
    columns = {"transect": rng.integers(20, size=count), "distance": distances, "size": sizes}
    seen = pd.DataFrame(columns)[rng.random(count) < chance(distances, sizes)]
    return pd.DataFrame({"transect": range(20), "effort": 2.0}).merge(seen, how="left")


def long_tail(rng: np.random.Generator) -> Simulated:
    table = _lines(25, 400, lambda x, _: -np.expm1(-((x / 40) ** -2.2)), rng)
    return table.drop(columns="size"), 25


def half_normal(rng: np.random.Generator) -> Simulated:
    table = _lines(25, 400, lambda x, _: np.exp(-((x / 60) ** 2) / 2), rng)
    return table.drop(columns="size"), 25


def groups(rng: np.random.Generator) -> Simulated:
    return _lines(20, 400, lambda x, size: np.exp(-((x / 50) ** 2) / size / 2), rng), 80


def rounded(rng: np.random.Generator) -> Simulated:
    table = _lines(300, 60, lambda x, _: np.exp(-((x / 20) ** 2) / 2), rng)
    return table.assign(distance=5 * (table["distance"] / 5).round()).drop(columns="size"), 300


_CAMERAS = np.indices((6, 6)).reshape(2, -1).T * 1.0


def _chances_at_cameras(
    count: int, margin: float, height: Any, sigma: Any, rng: np.random.Generator
) -> np.ndarray:
    centres = rng.uniform(-margin, 5 + margin, (count, 1, 2))
    return -np.expm1(-height * np.exp(-np.sum((centres - _CAMERAS) ** 2, -1) / sigma**2 / 2))


def _cameras(**columns: Any) -> pd.DataFrame:
    return pd.DataFrame(
        {"detector": range(36), "x": _CAMERAS[:, 0], "y": _CAMERAS[:, 1], **columns}
    )


def roaming_males(rng: np.random.Generator) -> Simulated:
    is_male = rng.random((rng.poisson(0.9 * 29**2), 1)) < 0.25
    scales = np.where(is_male, 0.02, 0.4), np.where(is_male, 2.2, 0.5)
    chances = _chances_at_cameras(len(is_male), 12, *scales, rng)
    night, animal, camera = np.nonzero(rng.random((6, *chances.shape)) < chances)
    sex = np.where(is_male[animal, 0], "m", "f")
    captures = {"animal": animal, "occasion": night + 1, "detector": camera, "sex": sex}
    return (pd.DataFrame(captures), _cameras()), 0.9


def long_deployments(rng: np.random.Generator) -> Simulated:
    """100 days at each camera, in 4 kinds of cover that are alike."""
    chances = _chances_at_cameras(rng.poisson(0.5 * 11**2), 3, 1.0, 0.6, rng)
    counts = rng.poisson(-np.log1p(-chances))
    animal, camera = np.repeat(np.nonzero(counts), counts[counts > 0], axis=1)
    captures = pd.DataFrame({"animal": animal, "occasion": 1, "detector": camera})
    return (captures, _cameras(effort=100, cover=[f"c{k % 4}" for k in range(36)])), 0.5


def spatial_harvest(rng: np.random.Generator) -> Simulated:
    def chances(count: int) -> np.ndarray:
        return np.repeat(_chances_at_cameras(count, 2, 0.25, 0.5, rng)[..., None], 3, axis=-1)

    caught, removed = _harvested(chances, 150, 4, rng)
    survey, animal, camera, night = np.nonzero(caught)
    captures = pd.DataFrame({"survey": survey + 1, "animal": animal, "occasion": night + 1})
    captures = captures.assign(detector=camera).sort_values(["survey", "occasion"])
    is_last = ~captures["animal"].duplicated(keep="last")
    captures["occasion"] *= np.where(is_last & removed[captures["animal"]], -1, 1)
    return (captures, _cameras()), 0.4


def _spatial(tables: tuple[pd.DataFrame, pd.DataFrame], **options: Any) -> Any:
    return jaxcr.read_spatial(*tables, unit="km", **options)


def _mean(name: str, draws: Any, **cell: Any) -> np.ndarray:
    """Over all the cells that are left."""
    own = draws[name].sel(cell).values
    return own.reshape(*own.shape[:2], -1).mean(axis=-1)


def _last_over_first(draws: Any) -> np.ndarray:
    return draws["N_t"].values[..., -1] / draws["N_t"].values[..., 0]


def _staying(draws: Any) -> np.ndarray:
    return np.einsum("cdss->cds", draws["psi"].values).mean(axis=-1)


_ABUNDANCE, _BY_NIGHT = partial(_mean, "N"), jaxcr.Closed("~ time")
_IN_PAIRS = partial(jaxcr.read_histories, layout="live-dead")
_IN_PERIODS = partial(jaxcr.read_histories, secondary=[3] * 4)
_ON_LINES = partial(jaxcr.read_distances, unit="m", effort_unit="km")
_DENSITY, _EXPECTED_DENSITY = partial(_mean, "D"), partial(_mean, "D_expected")
ROWS = {
    "nights30": Row(
        "N by night; 30 nights, p 0.03",
        _BY_NIGHT,
        partial(closed, 100, np.full(30, 0.03)),
        _ABUNDANCE,
    ),
    "nights10": Row(
        "The same; 10 nights, p 0.04",
        _BY_NIGHT,
        partial(closed, 300, np.full(10, 0.04)),
        _ABUNDANCE,
    ),
    "uneven-nights": Row(
        "The same; 8 nights, p from 0.02 to 0.5",
        _BY_NIGHT,
        partial(closed, 200, np.geomspace(0.02, 0.5, 8)),
        _ABUNDANCE,
    ),
    "collars": Row(
        "`S_overall` of 60 collars, by each of 52 weeks",
        jaxcr.KnownFate("~ time"),
        partial(collars, 60, 52, 0.8),
        partial(_mean, "S_overall"),
        _IN_PAIRS,
    ),
    "long-lived": Row(
        "Mean survival by year; 20 years, 8 marked in each",
        jaxcr.CJS("~ time"),
        long_lived,
        partial(_mean, "phi"),
    ),
    "sexes": Row(
        "The females' mean survival by sex and year, where males' is 0.5",
        jaxcr.CJS("~ sex * time"),
        two_sexes,
        partial(_mean, "phi", sex="f"),
    ),
    "sites": Row("Mean chance of staying, at six sites", jaxcr.Multistate(), six_sites, _staying),
    "first-n": Row(
        "`JollySeber`'s first N; 12 occasions, p 0.2",
        jaxcr.JollySeber(),
        first_abundance,
        partial(_mean, "N_t", occasion=1),
    ),
    "growth": Row(
        "Its last N over its first, in a stable population",
        jaxcr.JollySeber(),
        growth,
        _last_over_first,
    ),
    "rings": Row(
        "Mean reporting rate by year; 15 years, 60 ringed in each",
        jaxcr.DeadRecovery(r="~ time"),
        rings,
        partial(_mean, "r"),
        _IN_PAIRS,
    ),
    "live-dead": Row(
        "Mean survival by year, from live and dead; 12 years",
        jaxcr.LiveDead("~ time"),
        live_and_dead,
        partial(_mean, "S"),
        _IN_PAIRS,
    ),
    "nests": Row(
        "Mean daily survival of 60 nests, by 12 habitats",
        jaxcr.NestSurvival("~ habitat"),
        nests,
        partial(_mean, "S"),
        read=jaxcr.read_histories,
    ),
    "ghosts": Row(
        "N with ghosts; 20 nights, p 0.05", jaxcr.MtAlpha(validation=(95, 100)), ghosts, _ABUNDANCE
    ),
    "skewed": Row("N by a lognormal mass", jaxcr.Closed("~ mass"), skewed, _ABUNDANCE),
    "codes": Row("N by twelve numbered sites", jaxcr.Closed("~ site"), coded_sites, _ABUNDANCE),
    "site-sd": Row(
        "The sd of ten sites' effects",
        jaxcr.KnownFate("~ (1 | site)"),
        unlike_sites,
        partial(_mean, "S_site_sd"),
        _IN_PAIRS,
    ),
    "animal-sd": Row(
        "The sd of the animals' effects",
        jaxcr.Closed(heterogeneity=True),
        unlike_animals,
        partial(_mean, "p_sd"),
    ),
    "robust-sex": Row(
        "A robust design's last N over its first, by sex",
        jaxcr.RobustDesign(p="~ sex", leave=None),
        partial(shy_and_bold, 400, 4),
        _last_over_first,
        _IN_PERIODS,
    ),
    "robust-mixture": Row(
        "The same by a mixture, with half the animals and three periods",
        jaxcr.RobustDesign(p="~ mixture", leave=None),
        partial(shy_and_bold, 200, 3),
        _last_over_first,
        partial(_IN_PERIODS, secondary=[3] * 3),
        batch=1,
    ),
    "harvest": Row(
        "`Pradel`'s f, with 30% of each catch removed", jaxcr.Pradel(), harvest, partial(_mean, "f")
    ),
    "uneven-years": Row(
        "Yearly chance of staying, with gaps of 1 and 4 years",
        jaxcr.Multistate(intervals=[1, 1, 4, 1, 4, 1]),
        uneven_years,
        _staying,
    ),
    "long-tail": Row(
        "D from distances with a long tail", jaxcr.Distance(), long_tail, _DENSITY, _ON_LINES
    ),
    "half-normal": Row(
        "The same, from half-normal ones", jaxcr.Distance(), half_normal, _DENSITY, _ON_LINES
    ),
    "groups": Row(
        "Density of individuals, where large groups are seen from farther",
        jaxcr.Distance(truncation=400),
        groups,
        partial(_mean, "D_individuals"),
        _ON_LINES,
    ),
    "rounded": Row(
        "D from distances rounded to 5 m, in bands of 10 m",
        jaxcr.Distance(),
        rounded,
        _DENSITY,
        partial(_ON_LINES, bands=[0, 10, 20, 30, 40, 50]),
    ),
    "roaming": Row(
        "`SCR`'s density, where males range four times as far",
        jaxcr.SCR(baseline="~ sex", sigma="~ sex"),
        roaming_males,
        _EXPECTED_DENSITY,
        partial(_spatial, detector="proximity", occasions=6),
        batch=1,
    ),
    "cover": Row(
        "The same by 4 kinds of cover, with 100 days of effort",
        jaxcr.SCR(baseline="~ cover"),
        long_deployments,
        _EXPECTED_DENSITY,
        partial(_spatial, detector="count"),
    ),
    "spatial-harvest": Row(
        "`OpenSCR`'s f, with 30% of each catch removed",
        jaxcr.OpenSCR(habitat=(-2, -2, 7, 7)),
        spatial_harvest,
        partial(_mean, "f"),
        partial(_spatial, detector="proximity", occasions=3),
        batch=1,
    ),
}
