"""The spatial terms, and the open spatial model, against brute force on tiny studies."""

import itertools
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcr
from jaxcr.contracts.population import Quadrature, estimate_summed
from jaxcr.integration import Nodes
from tests import spatial_oracles as brute

BOX, OCCASIONS, YEARS = (-2, -2, 4, 4), 3, ("2011", "2012", "2014")
POINTS = brute.lattice(BOX, 0.0625)
BAITS = np.sin(np.arange(9) * np.arange(1, 4)[:, None])
TRAPS = brute.detectors(3).assign(**{f"bait{t + 1}": own for t, own in enumerate(BAITS)})
DISTANCES = brute.distances(POINTS, TRAPS)
RAIN, MAST = np.array([[0.5, -0.9, 0.2], [0, 1.5, 0.3], [1, 0, -0.4]]), np.array([0.3, 1.2, -0.5])
CELLS = pd.DataFrame(brute.lattice(BOX, 1), columns=["x", "y"])


def site_of(points):
    return (points[:, 0] > 0) + 2 * (points[:, 1] > 1)


CELLS["site"] = np.array(list("abcd"))[site_of(CELLS.to_numpy())]
EMPIRICAL = {"covariates": {"mass": "empirical"}}
# The detectors, the number of surveys, and the model.
CASES = {
    "responses in traps": (
        "multi",
        1,
        {"detection": "HN", "baseline": "~ bk + B", "sigma": "~ Bk"},
    ),
    "responses": ("proximity", 1, {"detection": "EX", "baseline": "~ b + Bk", "sigma": "~ bk"}),
    "covariates": ("count", 3, {"baseline": "~ rain + bait", "sigma": "~ mast + Survey"}),
    "binomial": ("binomial", 1, {"detection": "HN", "baseline": "~ B"}),
    "mixture": ("proximity", 1, {"baseline": "~ mixture", "sigma": "~ mixture"}),
    "mass": ("multi", 1, {"baseline": "~ mass", "sigma": "~ sex"}),
    "empirical mass": ("proximity", 1, {"sigma": "~ mass", **EMPIRICAL}),
    "trends": ("proximity", 3, {"density": "~ Survey + x + I(y ** 2)"}),
    "smooth": ("count", 1, {"density": "~ s(x, y, k=6)"}),
    "sites": ("multi", 3, {"density": "~ mast + (1 | site)", "habitat": CELLS}),
    "open": ("multi", 3, {"phi": "~ 1", "baseline": "~ b + mast"}),
    "open by sex": ("proximity", 3, {"phi": "~ sex", "f": "~ mast", "density": "~ x"}),
}
QUICK = "responses in traps", "mass", "open"


@cache
def study(detector, surveys):
    """(animals, surveys, occasions, detectors) of counts, with the effort and the covariates."""
    rng = np.random.default_rng(2)
    efforts = [0, 1, 2, 3] if detector == "binomial" else [0, 0.5, 1, 2]
    effort = rng.choice(efforts, (surveys, OCCASIONS, 9), p=[0.1, 0.3, 0.4, 0.2])
    count = 12 if surveys == 1 else 7
    hazards = 0.7 * np.exp(-(brute.distances(rng.uniform(-0.7, 2.7, (count, 2)), TRAPS) ** 2) / 0.7)
    hazards = hazards[:, None, None] * (rng.random((count, surveys, 1, 1)) < 0.75)
    if detector == "binomial":
        y = rng.binomial(effort, -np.expm1(-hazards))
    else:
        y = brute.draw_captures(detector, (effort * hazards).reshape(count, -1, 9), rng)
    y = y.reshape(-1, surveys, OCCASIONS, 9)
    y = y[y.any(axis=(1, 2, 3))]
    sexes = np.resize(np.array(["f", "m", "m", None, "f"], dtype=object), len(y))
    return y, effort, sexes, rng.normal(0.3, 1, len(y))


def read(detector, surveys, model):
    y, effort, sexes, masses = study(detector, surveys)
    masses = masses if model.covariates else np.where(np.arange(len(y)) == 1, np.nan, masses)
    years = YEARS[:surveys]
    captures, traps = [], []
    for place in reversed(range(surveys)):  # The files need not have them in order.
        own = brute.table(y[:, place], TRAPS, sex=sexes, mass=masses)
        captures.append(own.assign(survey=years[place]))
        efforts = {f"effort{t + 1}": effort[place, t] for t in range(OCCASIONS)}
        traps.append(TRAPS.assign(survey=years[place], **efforts))
    data = jaxcr.read_spatial(
        pd.concat(captures),
        pd.concat(traps),
        detector=detector,
        unit="km",
        occasion_covariates={"rain": dict(zip(years, RAIN, strict=False))},
        survey_covariates={"mast": MAST[:surveys]},
    )
    return data, masses


def linear(name, values, variables):
    terms = (np.squeeze(values.get(f"{name}_{k}", 0)) * x for k, x in variables.items())
    return sum(terms, values.get(f"{name}_Intercept", 0))


def of_survey(place):
    return {"mast": MAST[place], "Survey": int(YEARS[place]) - 2011}


def record_chance(detector, model, values, y, effort, place, animal):
    """Of (occasions, detectors) of counts in one survey, for each centre."""
    total = 1
    for t in range(OCCASIONS):
        ever, just = y[:t].any(axis=0), y[max(t - 1, 0) : t].any(axis=0)
        variables = {"b": ever.any(), "B": just.any(), "bk": ever, "Bk": just}
        variables |= {"rain": RAIN[place, t], "bait": BAITS[t], **of_survey(place), **animal}
        baseline, log_sigma = (linear(name, values, variables) for name in ("baseline", "sigma"))
        chances = brute.chance(model.detection, baseline, np.exp(log_sigma), None, DISTANCES)
        if detector == "binomial":
            ways = special.comb(effort[t], y[t]).prod()
            total = total * stats.binom.pmf(y[t], effort[t], chances).prod(axis=1) / ways
        else:
            total = total * brute.occasion_chance(detector, y[t], chances, effort[t])
    return total


def lives(values, animal):
    """The chance of each first and last survey of an animal's life."""
    lengths = np.diff(list(map(int, YEARS)))
    each = [of_survey(place) | animal for place in range(2)]
    phi = special.expit([linear("phi", values, own) for own in each])
    growth = (phi + np.exp([linear("f", values, own) for own in each])) ** lengths
    survival, sizes = phi**lengths, np.r_[1, np.cumprod(growth)]
    entries = np.r_[1, sizes[1:] - sizes[:-1] * survival]
    for first, last in itertools.combinations_with_replacement(range(3), 2):
        ends = 1 - np.r_[survival, 0][last]
        yield first, last, entries[first] / entries.sum() * survival[first:last].prod() * ends


def kinds_of_animal(model, values, sex, mass):
    """What an animal may be, each with its weight."""
    sexes = [(0, 1.0)]
    if "sex_prob" in values:
        sexes = [(k, values["sex_prob"][k]) for k in {"f": [0], "m": [1]}.get(sex, [0, 1])]
    for (male, share), (mixture, weight) in itertools.product(
        sexes, enumerate(values.get("mixture_prob", [1]))
    ):
        masses = [(np.nan_to_num(mass), 1.0)]
        if "mass_mean" in values:
            mean = values["mass_mean"] + values["mass_by_sex"][0] * (male - values["sex_prob"][1])
            masses = [(mass, stats.norm.pdf(mass, mean, values["mass_sd"]))]
            if np.isnan(mass):
                masses = [(mean + values["mass_sd"] * z, stats.norm.pdf(z)) for z in range(-5, 6)]
        for value, density in masses:
            yield {"sex": male, "mixture": mixture, "mass": value}, share * weight * density


def density_of(model, data, values, place):
    if "s(x, y" in model.density:  # The spline itself is tested with the other formulas.
        new, draws = (
            pd.DataFrame(POINTS, columns=["x", "y"]),
            {k: x[None] for k, x in values.items()},
        )
        return model._responses(data)[2].values(draws, new)[0]
    variables = {"x": POINTS[:, 0], "I(y ** 2)": POINTS[:, 1] ** 2, **of_survey(place)}
    effects = values.get("density_site_effect", np.zeros(4))[site_of(POINTS)]
    return np.exp(linear("density", values, variables) + effects)


def log_likelihood(detector, surveys, model, values):
    """Under the prior 1/N; with the chance of being seen, and each survey's expected animals."""
    (y, effort, sexes, _), (data, masses) = study(detector, surveys), read(detector, surveys, model)
    densities = np.array([density_of(model, data, values, place) for place in range(surveys)])
    is_open = isinstance(model, jaxcr.OpenSCR)
    densities /= densities[0].sum() if is_open else densities.sum()

    def chance(record, places, sex=None, mass=np.nan):
        """Of a record and of being alive in each survey, for an animal in one of these."""
        joint, total = np.zeros(surveys), 0
        for animal, weight in kinds_of_animal(model, values, sex, mass):
            each = {
                k: record_chance(detector, model, values, record[k], effort[k], k, animal)
                for k in places
            }
            spans = lives(values, animal) if is_open else [(k, k, 1) for k in places]
            for first, last, share in spans:
                if not is_open or record.sum() == record[first : last + 1].sum():
                    alive = np.prod([each[k] for k in range(first, last + 1)], axis=0)
                    total += weight * share * alive @ densities[first]
                    joint[first : last + 1] += weight * share * alive @ densities[first]
        return total, joint / total

    every, records = range(surveys), []
    for own, sex, mass in zip(y, sexes, masses, strict=True):
        for places in [every] if is_open else np.flatnonzero(own.any(axis=(1, 2)))[:, None]:
            records.append(chance(own, places, sex, mass))
    if model.covariates:
        seen = np.array([1 - chance(0 * y[0], every, mass=mass)[0] for mass in masses])
        return np.log([own for own, _ in records] / seen).sum(), None, None
    missed, unseen_alive = chance(0 * y[0], every)
    found = np.log([own / (1 - missed) for own, _ in records]).sum()
    return found, np.log1p(-missed), (sum(alive for _, alive in records), unseen_alive)


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
@pytest.mark.long
def test_against_brute_force(case):
    detector, surveys, settings = CASES[case]
    model = (jaxcr.OpenSCR if "phi" in settings else jaxcr.SCR)(**{"habitat": BOX} | settings)
    sobol = special.ndtri(stats.qmc.Sobol(2, seed=0).random(2**13)).T[None]
    nodes = Nodes(sobol, np.full((1, 2**13), 2.0**-13))

    @jax.jit
    def at(target, population, position):
        found = [target.evaluate(position)]
        if population is not None:
            found.append(estimate_summed(population, position, Quadrature(nodes, nodes)))
        return found, target.space.constrain(position)[1], target.values(position)

    with jax.enable_x64(True):
        offers = model._bind(read(detector, surveys, model)[0]).offers
        start = np.asarray(jax.jit(offers.marginal.space.start)())
        positions = start + np.random.default_rng(1).normal(0, 0.25, (4, len(start)))
        target = offers.marginal.focused(positions).refined().refined().refined()
        results = [jax.device_get(at(target, offers.population, own)) for own in positions]
    errors = []
    for found, prior, values in results:
        wanted, log_p, alive = log_likelihood(detector, surveys, model, values)
        errors.append([log_density - prior - wanted for log_density, _ in found])
        for _, own in found if log_p is not None else ():
            assert own[0] == pytest.approx(log_p, abs=0.005)
        if "_flows" in values:
            early, marked, unseen, _ = values["_flows"][..., 0]
            np.testing.assert_allclose([early + marked, unseen], alive, atol=0.005)
    # Within the tolerance of a fit's own check, over a range that is wider than the posterior.
    assert np.std(errors, axis=0).max() < 0.02


@pytest.mark.long
def test_one_open_survey_is_a_closed_one():
    data, found = read("proximity", 1, jaxcr.SCR())[0], []
    for kind in jaxcr.SCR, jaxcr.OpenSCR:
        fit = jaxcr.fit(
            kind(baseline="~ b", habitat=BOX, priors={"N": "Poisson(30)"}), data, seed=1
        )
        found.append(fit.draws)
    for closed, opened in {
        "N": "N_t",
        "D": "D_t",
        "sigma": "sigma",
        "baseline": "baseline",
    }.items():
        np.testing.assert_allclose(found[0][closed], np.squeeze(found[1][opened]))


ARRAY = {"detectors": brute.detectors(6), "detector": "proximity", "unit": "km", "occasions": 4}
TRUTH = {"N": 150, "phi": 0.8, "f": 0.3, "baseline": 0.4, "sigma": 0.6}


@cache
def open_fit():
    model = jaxcr.OpenSCR(buffer=2.5)
    return jaxcr.fit(model, jaxcr.simulate(model, TRUTH, surveys=4, seed=1, **ARRAY), seed=1)


@pytest.mark.long
def test_an_open_population_is_counted_mapped_and_saved(tmp_path):
    fit = open_fit()
    draws, seen = fit.draws, fit.data.animals["survey"].value_counts().sort_index().to_numpy()
    assert (draws["N_t"] >= seen).all()
    assert (draws["entries"].sum("survey") == draws["N"]).all()
    np.testing.assert_allclose(draws["growth"], draws["phi"] + draws["f"])
    expected = draws["D_expected_t"].to_numpy()
    np.testing.assert_allclose(expected[..., 1] / expected[..., 0], draws["growth"])
    assert len(fit.centres()) == fit.data.animals["animal"].nunique()
    by_survey = fit.surface().groupby("survey")["expected"].mean()
    np.testing.assert_allclose(by_survey, expected.mean(axis=(0, 1)), rtol=0.01)
    assert fit.predict({"x": [0]}, "phi")["mean"][0] == pytest.approx(draws["phi"].mean())
    assert len(fit.plot().axes) == 5  # An even density gets no map.
    fit.save(tmp_path / "fit.nc")
    assert str(jaxcr.load(tmp_path / "fit.nc")) == str(fit)


@pytest.mark.long
def test_centres_that_move_are_flagged():
    fit, name = open_fit(), "shifts between surveys"
    assert not fit.check(200).table["flagged"][name]
    data, places = fit.data, fit.data.detectors[["x", "y"]].to_numpy()
    steps = np.random.default_rng(0).integers(-1, 2, (len(data.animals), 2))
    rows, detectors = data.captures[["animal", "detector"]].to_numpy().T
    captures = data.animals.iloc[rows][["survey", "animal"]].assign(
        occasion=data.captures["occasion"].to_numpy(),
        detector=[f"d{k:.0f}" for k in (places[detectors] + steps[rows]).clip(0, 5) @ [6, 1]],
    )
    moved = jaxcr.read_spatial(
        captures.drop_duplicates(), ARRAY["detectors"], detector="proximity", unit="km"
    )
    check = jaxcr.fit(jaxcr.OpenSCR(buffer=4), moved, seed=1).check(200)
    assert "move their centres" in check.advice[name]


@pytest.mark.long
def test_a_survey_with_no_detections_has_a_density():
    """Given sigma and baseline, its expected number is Gamma(1/2) over the chance of being seen."""
    captures, traps, _ = brute.plain_study()
    traps = pd.concat([traps.assign(survey=name) for name in "ab"])
    data = jaxcr.read_spatial(
        captures.assign(survey="a"), traps, detector="proximity", unit="km", occasions=4
    )
    fixed = {"baseline": 0.4, "sigma": 0.6}
    fit = jaxcr.fit(jaxcr.SCR(density="~ survey", habitat=brute.BOX, fixed=fixed), data, seed=1)
    squares = brute.distances(brute.lattice(brute.BOX, 0.1), traps[:16]) ** 2
    area = 64 * np.mean(-np.expm1(-4 * 0.4 * np.exp(-squares / 0.72).sum(axis=1)))
    found = fit.draws["D_expected_group"].sel(group="b").to_numpy()
    assert found.mean() == pytest.approx(0.5 / area, abs=4 * found.std() / np.sqrt(found.size))
    assert "Jeffreys" in str(fit)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jaxcr.OpenSCR(density="~ survey"), "phi and f say how the density changes"),
        (jaxcr.OpenSCR(phi="~ rain"), "cannot depend on rain"),
        (jaxcr.OpenSCR(intervals=[1, 2, 3]), "3 surveys have 2 intervals"),
        (jaxcr.SCR(baseline="~ sex + mass", **EMPIRICAL), "sex is missing for"),
        (jaxcr.SCR(baseline="~ rian"), "Did you mean 'rain'"),
    ],
)
def test_mistakes(model, message):
    with pytest.raises((jaxcr.ModelError, jaxcr.DataError), match=message):
        jaxcr.fit(model, read("proximity", 3, model)[0])
