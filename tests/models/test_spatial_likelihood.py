"""Both forms of the spatial density against brute force, over every part of the model."""

from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special, stats

import jaxcr
from jaxcr.contracts.population import Quadrature, estimate_summed
from jaxcr.integration import Nodes
from tests import spatial_oracles as brute

BOX, OCCASIONS = (-2, -2, 4, 4), 3
LAKE = shapely.box(*BOX) - shapely.box(0.2, 0.2, 0.8, 1.8) - shapely.box(2.5, 2.5, 4, 4)
TRAPS = brute.detectors(3).assign(bait=np.linspace(-1, 1, 9), kind=list("aabababba"))
# Gauss-Legendre in squares of side 0.1: one animal's posterior is pressed against the lake's shore.
POINTS = np.vstack(
    [brute.lattice(BOX, 0.1) + x for x in brute.lattice((-1, -1, 1, 1), 1) / 300**0.5]
)


def forest(points):
    """Constant in each cell of side 0.5."""
    return np.sin(np.floor(2 * points) @ [0.7, 0.3])


CELLS = pd.DataFrame(brute.lattice(BOX, 0.5), columns=["x", "y"])
CELLS["forest"] = forest(CELLS.to_numpy())
CASES = {
    "proximity HHN": ("proximity", {}),
    "count HN": ("count", {"detection": "HN", "baseline": "~ time", "habitat": LAKE}),
    "multi EX": ("multi", {"detection": "EX", "baseline": "~ b + kind", "sigma": "~ sex"}),
    "proximity HR": ("proximity", {"detection": "HR", "baseline": "~ b", "sigma": "~ Time"}),
    "count HHR": ("count", {"detection": "HHR", "baseline": "~ sex + bait", "sigma": "~ bait"}),
    "multi HEX": ("multi", {"detection": "HEX", "density": "~ forest", "habitat": CELLS}),
    "pooled surveys": ("proximity", {"sigma": "~ survey", "buffer": 1.9, "habitat": None}),
    "surveys": ("multi", {"density": "~ survey + forest", "habitat": CELLS, "baseline": "~ sex"}),
}
QUICK = ("count HN", "multi EX", "surveys")


@cache
def survey(detector, seed):
    """Uneven effort, a first detector that starts off, one animal removed, and unknown sexes."""
    rng = np.random.default_rng(seed)
    effort = rng.choice([0, 0.5, 1, 2], (OCCASIONS, 9), p=[0.15, 0.2, 0.45, 0.2])
    effort[0, 0] = effort[:, 4 + seed] = 0
    distances = brute.distances(rng.uniform(-1, 3, (16, 2)), TRAPS)
    y = brute.draw_captures(detector, effort * np.exp(-(distances**2) / 0.7)[:, None], rng)
    sexes = np.resize(np.array(["f", "m", None], dtype=object), len(y))
    ends = [OCCASIONS] * len(y)
    removed = np.flatnonzero(y[:, 0].any(axis=1))[0]
    y[removed, 1:], ends[removed] = 0, 1
    captures = brute.table(y, TRAPS, sex=sexes).assign(survey=f"s{seed}")
    captures.loc[captures["animal"] == removed, "occasion"] *= -1
    efforts = {f"effort{t + 1}": effort[t] for t in range(OCCASIONS)}
    return captures, TRAPS.assign(survey=f"s{seed}", **efforts), (y, effort, sexes, ends)


def log_likelihood(detector, model, surveys, values):
    def linear(name, sex, place, t, b):
        parts = {"b": b, "Time": t, "bait": TRAPS["bait"], "kind": TRAPS["kind"] == "b"}
        parts |= {"sex": sex, "survey": place}
        total = sum(
            np.squeeze(values.get(f"{name}_{k}", 0)) * np.asarray(x) for k, x in parts.items()
        )
        return values[f"{name}_Intercept"] + total + np.r_[0, values.get(f"{name}_time", [0, 0])][t]

    distances = brute.distances(POINTS, TRAPS)

    @cache
    def chances(*at):
        baseline, sigma = linear("baseline", *at), np.exp(linear("sigma", *at))
        return brute.chance(model.detection, baseline, sigma, values.get("z"), distances)

    masses = np.exp(values.get("density_forest", 0) * forest(POINTS))
    if isinstance(model.habitat, str):
        masses *= shapely.contains_xy(LAKE, *POINTS.T)
    if model.buffer:
        masses *= np.clip((model.buffer - distances.min(axis=1)) / 0.05 + 0.5, 0, 1)
    shares, total, seen, counts = values.get("sex_prob", [0.5, 0.5]), 0, [], []

    def integral(place, y, effort, sexes=(0, 1), end=None):
        terms = (
            shares[sex]
            * brute.history_chance(detector, y, partial(chances, sex, place), effort, end)
            for sex in sexes
        )
        return sum(terms) @ masses / masses.sum()

    for place, (y, effort, sexes, ends) in enumerate(surveys):
        for own, sex, end in zip(y, sexes, ends, strict=True):
            total += np.log(
                integral(place, own, effort, {"f": [0], "m": [1]}.get(sex, [0, 1]), end)
            )
        seen.append(1 - integral(place, 0 * y[0], effort))
        counts.append(len(y))
    if "survey" not in model.density:
        seen, counts = [np.mean(seen)], [sum(counts)]
    return total - np.dot(counts, np.log(seen)), np.log(seen)


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
@pytest.mark.long
def test_against_brute_force(case):
    detector, settings = CASES[case]
    model = jaxcr.SCR(**{"habitat": BOX} | settings)
    *tables, raw = zip(*(survey(detector, k) for k in range(1 + ("surveys" in case))), strict=True)
    data = jaxcr.read_spatial(*map(pd.concat, tables), detector=detector, unit="km")
    sobol = special.ndtri(stats.qmc.Sobol(2, seed=0).random(2**14)).T[None]
    nodes = Nodes(sobol, np.full((1, 2**14), 2.0**-14))
    with jax.enable_x64(True):
        offers = model._bind(data).offers
        gridded = offers.marginal
        while finer := gridded.refined():
            gridded = finer
        continuous = partial(estimate_summed, grid=Quadrature(nodes, nodes))

        @jax.jit
        def both(gridded, population, position):
            found = gridded.evaluate(position), continuous(population, position)
            return found, gridded.space.constrain(position)[1], gridded.values(position)

        start, errors = np.asarray(jax.jit(gridded.space.start)()), []
        for step in np.random.default_rng(1).normal(0, 0.25, (5, len(start))):
            found, prior, values = jax.device_get(both(gridded, offers.population, start + step))
            wanted, log_p = log_likelihood(detector, model, raw, values)
            errors.append([log_density - prior - wanted for log_density, _ in found])
            np.testing.assert_allclose([own for _, own in found], [log_p, log_p], atol=0.005)
    # Within the tolerance of a fit's own check, over a range that is wider than the posterior.
    assert np.std(errors, axis=0).max() < 0.02
