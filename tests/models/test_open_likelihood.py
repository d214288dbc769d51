"""The open models' densities against a list of every possible life."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, roots_hermitenorm

import jaxcr
from jaxcr.hmm.binding import join
from jaxcr.hmm.releases import whole_histories
from tests import open_oracles as brute

slow = pytest.mark.slow
NODES, WEIGHTS = roots_hermitenorm(24)
WEIGHTS /= WEIGHTS.sum()
LENGTHS, RAIN = [0.5, 2, 1], [0.3, -1.0, 0.8, 0.1]
CLOCK = np.r_[0, np.cumsum(LENGTHS)]


def study(states, dots=False, missing=False):
    """Random histories of 4 occasions, with groups, covariates, removals and perhaps dots."""
    rng = np.random.default_rng(states)
    allowed = [h for h in brute.every_history(4, states) if not {"1 3", "2 1"} & _moves(h)]
    histories = np.resize(rng.permutation(allowed), (16, 4))
    histories[:4] = np.eye(4, dtype=int) * states
    counts = rng.integers(1, 5, 16) * np.where(np.arange(16) % 5 == 4, -1, 1)
    columns = {"group": np.resize(["a", "b"], 16), "x": rng.normal(1, 1, 16).round(2)}
    columns["sex"] = np.resize(np.array(["f", "f", "m"], dtype=object), 16)
    if missing:
        columns["x"][[1, 6]], columns["sex"][[2, 6]] = np.nan, None
    table = brute.frame(histories, freq=counts, **columns)
    sampled = np.ones((16, 4), dtype=bool)
    if dots:
        sampled[:, 2] = (histories[:, 2] > 0) | (histories[:, :2].sum(axis=1) == 0) | (counts > 2)
        table["y3"] = np.where(sampled[:, 2], table["y3"].astype(str), ".")
    data = jaxcr.read_histories(table, occasion_covariates={"rain": RAIN})
    return data, [
        (h, s, row) for h, s, (_, row) in zip(histories, sampled, table.iterrows(), strict=True)
    ]


def _moves(history):
    return {f"{a} {b}" for a, b in itertools.pairwise(history)}


def logit(values, name, t, state, first, row, x, sex):
    """By hand, from the coefficients that a user would see."""
    age = min(t - first - (name == "p"), 1)
    numbers = {"Intercept": 1, "x": x, "rain": RAIN[t], "Time": CLOCK[t]}
    numbers["Age"] = CLOCK[t] - CLOCK[first]
    numbers |= {"group": row["group"] == "b", "sex": sex, "age": age, "x:sex": x * sex}
    total = sum(np.squeeze(values.get(f"{name}_{k}", 0)) * number for k, number in numbers.items())
    if (by_time := values.get(f"{name}_time")) is not None:
        total = total + np.r_[np.zeros(3 + (name == "p") - len(by_time)), by_time][t]
    if (by_state := values.get(f"{name}_state")) is not None:
        total = total + np.r_[np.zeros(3 - len(by_state)), by_state][state]
    return total


def chance(model, values, history, sampled, row):
    """Of one animal's record, summed and integrated over whatever is unknown."""
    counted, group = isinstance(model, jaxcr.JollySeber), int(row["group"] == "b")
    first, lengths = np.argmax(history > 0), model.intervals or [1, 1, 1]
    integrated = "x_sd" in values and np.isnan(row["x"])
    weights = WEIGHTS if integrated else np.ones(())
    effects = {"phi": 0, "p": 0}
    for name in (name for name in effects if f"{name}_sd" in values):
        effects[name] = values[f"{name}_sd"] * NODES.reshape(-1, *[1] * weights.ndim)
        weights = np.multiply.outer(WEIGHTS, weights)
    entry = np.resize(values.get("entry", [1, 0, 0, 0]), (2, 4))[group] if counted else None
    psi = np.resize(values["psi"], (3, 3, 3)) if "psi" in values else None
    if psi is not None and "time" not in model.psi:
        psi = [
            np.linalg.matrix_power(x, round(t / min(lengths)))
            for x, t in zip(psi, lengths, strict=True)
        ]
    shares, total = np.resize(values.get("sex_prob", 1), (2, 2))[group], 0
    for sex in {"f": [0], "m": [1]}.get(row["sex"], [0, 1] if "sex_prob" in values else [0]):
        mean = np.resize(values.get("x_mean", 0), 2)[group]
        mean += np.squeeze(values.get("x_by_sex", 0)) * (sex - shares[1])
        x, density = row["x"], 1.0
        if integrated:
            x = mean + values["x_sd"] * NODES
        elif "x_sd" in values:
            density = stats.norm.pdf(x, mean, values["x_sd"])

        def rate(name, t, state, sex=sex, x=x):
            own = logit(values, name, t, state, first, row, np.nan_to_num(x), sex)
            return expit(own + effects[name])

        given = brute.history_chance(
            history,
            lambda t, state: rate("phi", t, state) ** lengths[t],
            lambda t, state: rate("p", t, state),
            None if psi is None else lambda t: psi[t],
            entry,
            1 if psi is None else 3,
            sampled,
            row["freq"] < 0,
        )
        total += shares[sex] * density * np.sum(weights * given)
    return total


CASES = {
    "cjs": (
        jaxcr.CJS("~ age + group + Time", "~ time + age", age_classes=2, intervals=LENGTHS),
        {"dots": True},
    ),
    "cjs, by the time since marking": (jaxcr.CJS("~ Age", "~ Age + time", intervals=LENGTHS), {}),
    "cjs, known covariates": (jaxcr.CJS("~ x * sex", "~ rain"), {"dots": True}),
    "cjs, missing covariates": (jaxcr.CJS("~ x + sex", "~ sex", "phi"), {"missing": True}),
    "cjs, two effects": (jaxcr.CJS("~ time", heterogeneity="both"), {}),
    "states": (
        jaxcr.Multistate("~ state + time", "~ 0 + state + group", "~ time", [(1, 3), (2, 1)]),
        {"dots": True},
    ),
    "states, covariate": (jaxcr.Multistate("~ state + x", intervals=LENGTHS), {"missing": True}),
    "entries": (jaxcr.JollySeber("~ group", "~ time", "~ group * time"), {"dots": True}),
    "no entries": (jaxcr.JollySeber("~ Time", entry=None, intervals=LENGTHS), {}),
    "entries, covariates": (
        jaxcr.JollySeber("~ sex", "~ x", "~ rain", heterogeneity=True),
        {"missing": True},
    ),
}
QUICK = ("cjs", "cjs, by the time since marking", "states", "entries, covariates")


@pytest.mark.parametrize("case", [pytest.param(k, marks=[slow] * (k not in QUICK)) for k in CASES])
def test_against_brute_force(case):
    model, options = CASES[case]
    states = 3 if isinstance(model, jaxcr.Multistate) else 1
    data, animals = study(states, **options)
    with jax.enable_x64(True):
        target = model._bind(data).offers.marginal

        @jax.jit
        def evaluate(target, position):
            log_density, log_p = target.evaluate(position)
            return log_density - target.space.constrain(position)[1], log_p, target.values(position)

        start = np.asarray(jax.jit(target.space.start)())
        for step in np.random.default_rng(0).normal(0, 0.3, (2, len(start))):
            found, log_p, values = jax.device_get(evaluate(target, start + step))
            wanted = sum(abs(a[2]["freq"]) * np.log(chance(model, values, *a)) for a in animals)
            for group, own in zip("ab", log_p, strict=False):
                row = {"group": group, "x": np.nan, "sex": None, "freq": 1}
                seen = 1 - chance(model, values, np.zeros(4, dtype=int), None, row)
                assert own == pytest.approx(np.log(seen), abs=1e-5)
                wanted -= np.log(seen) * data.counts[data.covariates["group"] == group].sum()
            assert len(log_p) == 2 * isinstance(model, jaxcr.JollySeber)
            assert found == pytest.approx(wanted, abs=1e-3 if target.rule else 1e-9)


@pytest.mark.parametrize(
    ("model", "states"),
    [
        (jaxcr.CJS("~ age", "~ time"), 1),
        (jaxcr.Multistate(psi="~ time", intervals=LENGTHS), 2),
        (jaxcr.JollySeber("~ time"), 1),
    ],
)
def test_the_chances_of_all_histories_sum_to_one(model, states):
    data = jaxcr.read_histories(brute.frame(brute.every_history(4, states)))
    with jax.enable_x64(True):
        layout, records, _, population, *_ = join(model._parsed, data)
        lines = whole_histories(layout, records, np.ones(len(records.counts)))

        @jax.jit
        def chances(position):
            values, nothing = population.space.constrain(position)[0], np.zeros((1, 0, 1))
            each = population._log_records(population.rate_map.resolve(values), lines, nothing)
            return each[:, 0], population.log_missed(values, nothing)

        position = np.random.default_rng(0).normal(size=population.space.size)
        seen, never = map(np.exp, chances(position))
    if never.size:
        assert seen.sum() + never.item() == pytest.approx(1, abs=1e-12)
    else:  # Given the occasion and the state of marking.
        marked = records.cohorts * states + records.histories[range(len(seen)), records.cohorts] - 1
        np.testing.assert_allclose(np.bincount(marked, seen), np.ones(4 * states), atol=1e-12)


def test_a_random_walk_against_a_grid():
    """The walk starts at the first capture. Each unknown value is summed over a fine grid."""
    histories = np.array([[1, 0, 1], [1, 1, 0], [0, 1, 0], [1, 0, 0], [1, 1, 1], [0, 1, 1]])
    masses = np.where(histories, np.random.default_rng(0).normal(0, 1, (6, 3)), np.nan)
    masses[5, 1] = np.nan
    table = brute.frame(histories, **{f"x{t + 1}": masses[:, t] for t in range(3)})
    model, lengths = jaxcr.CJS("~ x", "~ x", intervals=[1, 2]), [1, 2]
    with jax.enable_x64(True):
        target = model._bind(jaxcr.read_histories(table)).offers.marginal
        while finer := target.refined():
            target = finer
        position = np.asarray(jax.jit(target.space.start)()) + 0.4
        found = jax.jit(lambda x: target.evaluate(x)[0] - target.space.constrain(x)[1])(position)
        v = jax.device_get(jax.jit(target.values)(position))
    wanted, grid = 0, np.linspace(-12, 12, 481)
    for history, known in zip(histories, masses, strict=True):
        first = np.argmax(history)
        axes = [
            grid if np.isnan(x) and t >= first else [np.nan_to_num(x)] for t, x in enumerate(known)
        ]
        x = np.meshgrid(*axes, indexing="ij", sparse=True)
        density = (
            stats.norm.pdf(x[first], v["x_mean"], v["x_sd"]) * 0.05 ** np.isnan(known[first:]).sum()
        )
        for t in range(first, 2):
            drift, sd = v["x_drift"] * lengths[t], v["x_step_sd"] * lengths[t] ** 0.5
            density = density * stats.norm.pdf(x[t + 1] - x[t], drift, sd)
        given = brute.history_chance(
            history,
            lambda t, _, x=x: expit(v["phi_Intercept"] + v["phi_x"] * x[t]) ** lengths[t],
            lambda t, _, x=x: expit(v["p_Intercept"] + v["p_x"] * x[t]),
        )
        wanted += np.log(np.sum(density * given))
    assert float(found) == pytest.approx(wanted, abs=0.005)
