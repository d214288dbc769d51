"""The robust design, dead encounters, nests, recruitment and uncertain states, by brute force."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxcr
from jaxcr.results.review.criteria import by_row
from tests import fate_oracles, open_oracles, studies

TIME = "~ 0 + time"


def at_a_point(model, data):
    """The values there; the log likelihood that is sampled; and that of each row alone."""
    with jax.enable_x64(True):
        target, itemised = model._bind(data).offers.marginal, model._assess(data).itemised
        position = np.random.default_rng(0).normal(0, 0.7, target.space.size)

        @jax.jit
        def at(position):
            log_prior = target.space.constrain(position)[1]
            return target.values(position), target.evaluate(position)[0] - log_prior

        records, log_p = by_row(itemised.target, itemised.log_records, position[None])
        rows = records[0, itemised.record_index] - (log_p[0, itemised.groups] if log_p.size else 0)
        return *jax.device_get(at(position)), rows


def assert_agrees(model, data, chance_of, given=None):
    """`chance_of(values)` is of each row. The chances of rows that are `given` alike sum to 1."""
    values, whole, rows = at_a_point(model, data)
    wanted = np.array(chance_of(values))
    np.testing.assert_allclose(np.exp(rows), wanted, rtol=1e-8)
    assert whole == pytest.approx(data.counts @ np.log(wanted), rel=1e-9)
    if given is not None:
        np.testing.assert_allclose(pd.Series(np.exp(rows)).groupby(list(given)).sum(), 1)
    return values


def read(histories, **options):
    """With different numbers of each."""
    texts = ["".join(map(str, row)) for row in histories]
    table = pd.DataFrame({"ch": texts, "freq": 1 + np.arange(len(texts)) % 4})
    return jaxcr.read_histories(table, **{"layout": "live"} | options)


def first_of(histories):
    return [next(k for k, x in enumerate(row) if str(x) != "0") for row in histories]


def test_live_and_dead():
    texts, gaps = list(fate_oracles.pairs(3)), np.array([1, 2, 1])

    def chances(values):
        rates = values["S"] ** gaps, [0, *values["p"]], values["r"], values["F"]
        return [fate_oracles.live_dead(text, *rates) for text in texts]

    model = jaxcr.LiveDead(TIME, TIME, TIME, TIME, intervals=gaps)
    assert_agrees(model, read(texts, layout="live-dead"), chances, first_of(texts))


def test_dead_recoveries():
    texts = [text for text in fate_oracles.pairs(4) if text[::2].count("1") == 1]
    gaps = np.array([2, 1, 2, 2])

    def chances(values):
        return [fate_oracles.recovery(text, values["S"] ** gaps, values["r"]) for text in texts]

    model, data = jaxcr.DeadRecovery(TIME, TIME, intervals=gaps), read(texts, layout="live-dead")
    values = assert_agrees(model, data, chances, first_of(texts))
    np.testing.assert_allclose(values["f"], (1 - values["S"] ** gaps) * values["r"])


def test_known_fates_with_late_entry_gaps_and_censoring():
    texts = [x for x in fate_oracles.pairs(4) if "01" not in (x[k : k + 2] for k in range(0, 8, 2))]
    model, data = jaxcr.KnownFate(TIME), read(texts, layout="live-dead")
    values = assert_agrees(
        model, data, lambda x: [fate_oracles.known_fate(t, x["S"]) for t in texts]
    )
    assert values["S_overall"] == pytest.approx(np.prod(values["S"]))
    one_schedule = ["00110000", "00100011", "00100010"]
    assert np.exp(at_a_point(model, data)[2])[np.isin(texts, one_schedule)].sum() == pytest.approx(
        1
    )


@pytest.mark.parametrize("formula", ["~ 1", "~ Time + Age", "~ Time + Age + cover"])
def test_nests_by_date_age_and_cover(formula):
    """Each is visited three times after it is found, and has one of four fates."""
    rows = [
        (found, visits[k], visits[min(k + 1, 3)], 1 * (k < 3), age, cover)
        for found, age, cover in [(2, 1, 0.3), (5, 4, -1.0), (31, 2, 0.8)]
        for visits in [found + np.array([0, 2, 3, 7])]
        for k in range(4)
    ]
    names = ["FirstFound", "LastPresent", "LastChecked", "Fate", "AgeFound", "cover"]

    def daily(values, day, age, cover):
        slopes = [values.get(f"S_{name}", 0) for name in ("Intercept", "Time", "Age", "cover")]
        return expit(np.dot(slopes, [1, day - 2, age, cover]))

    def chances(values):
        return [
            fate_oracles.nest(*row[:4], lambda t, x=row: daily(values, t, x[4] + t - x[0], x[5]))
            for row in rows
        ]

    model = jaxcr.NestSurvival(formula, nesting_days=14)
    data = jaxcr.read_histories(pd.DataFrame(rows, columns=names), missing={"cover": []})
    values = assert_agrees(model, data, chances, [row[0] for row in rows])
    cover = np.mean([row[5] for row in rows])
    success = [
        np.prod([daily(values, start + a, a, cover) for a in range(14)]) for start in (2, 24)
    ]
    np.testing.assert_allclose(np.ravel(values["S_overall"])[[0, -1]], success)


def nests_with_one_long_gap():
    rng = np.random.default_rng(0)
    found, active, failed = rng.integers([1, 1, 0], [25, 6, 2], (150, 3)).T
    rows = np.column_stack([found, found + active, found + active + 2 * failed, failed])
    table = pd.DataFrame(
        [*rows, [1, 2, 30, 1]], columns=["FirstFound", "LastPresent", "LastChecked", "Fate"]
    )
    return jaxcr.read_histories(table.assign(cover=rng.random(151)))


@pytest.mark.parametrize("formula", ["~ time", "~ Time + cover"])
def test_nests_that_share_lanes(formula):
    model, data = jaxcr.NestSurvival(formula), nests_with_one_long_gap()
    with jax.enable_x64(True):
        assert model._bind(data).offers.marginal.population.known.packing
    _, whole, rows = at_a_point(model, data)
    assert whole == pytest.approx(rows.sum(), rel=1e-9)


@pytest.mark.parametrize("gaps", [(1, 1, 1), (3, 6, 3)])
def test_pradel(gaps):
    histories = open_oracles.every_history(4, 1)

    def chances(values):
        phi = values["phi"] ** np.array(gaps)
        f = (values["phi"] + values["f"]) ** np.array(gaps) - phi
        return [fate_oracles.pradel(history, phi, values["p"], f) for history in histories]

    model = jaxcr.Pradel(TIME, TIME, TIME, intervals=gaps)
    values = assert_agrees(model, read(histories), chances, 0 * histories[:, 0])
    np.testing.assert_allclose(values["growth"], values["phi"] + values["f"])


SECONDARY = [2, 1, 3, 1]
OCCASIONS = {(k, t): sum(SECONDARY[:k]) + t for k in range(4) for t in range(SECONDARY[k])}
RAIN = np.sin(np.arange(7))
CAPTURE = {
    "~ period * time": lambda x, k, t, y: x["p"][OCCASIONS[k, t]],
    "~ period * b": lambda x, k, t, y: x["p"][k, int(y.any())],
    "~ Time + B": lambda x, k, t, y: x["p"][t, int(y[-1:].any())],
    "~ rain + Period": lambda x, k, t, y: expit(
        x["p_Intercept"] + x["p_rain"] * RAIN[OCCASIONS[k, t]] + x["p_Period"] * [0, 1, 3, 4][k]
    ),
}


@pytest.mark.parametrize(
    ("p", "leave", "stay_away"),
    list(zip(CAPTURE, [TIME, TIME, None, "~ 0 + period"], [TIME, None, None, TIME], strict=True)),
)
@pytest.mark.long
def test_robust_design(p, leave, stay_away):
    histories, gaps = open_oracles.every_history(7, 1), np.array([1, 2, 1])
    data = read(histories, secondary=SECONDARY, occasion_covariates={"rain": RAIN})

    def chances(x):
        leaving = x.get("leave", np.zeros(3))
        rates = x["phi"] ** gaps, leaving, [0, *x["stay_away"]] if stay_away else leaving
        each = (*rates, lambda *cell: CAPTURE[p](x, *cell))
        return [fate_oracles.robust(history, SECONDARY, *each) for history in histories]

    first = np.searchsorted(np.cumsum(SECONDARY), first_of(histories), "right")
    assert_agrees(
        jaxcr.RobustDesign(TIME, p, leave, stay_away, intervals=gaps), data, chances, first
    )


@pytest.mark.parametrize("kind", ["normal", "empirical"])
@pytest.mark.long
def test_robust_design_with_a_covariate(kind):
    histories = open_oracles.every_history(4, 1)
    x = np.cos(np.arange(len(histories)))
    data = jaxcr.read_histories(open_oracles.frame(histories, x=x), secondary=[2, 2])
    values, whole, _ = at_a_point(
        jaxcr.RobustDesign(p="~ x", stay_away=None, covariates={"x": kind}), data
    )
    p = lambda x: expit(values["p_Intercept"] + values["p_x"] * x)  # noqa: E731
    rates = [values["phi"]], [values["leave"]], [values["leave"]]
    wanted = [
        fate_oracles.robust(history, [2, 2], *rates, lambda *_, own=own: p(own))
        for history, own in zip(histories, x, strict=True)
    ]
    if kind == "normal":
        mass = stats.norm(values["x_mean"], values["x_sd"])
        wanted *= (1 - (1 - p(x)) ** 2) * mass.pdf(x) / mass.expect(lambda x: 1 - (1 - p(x)) ** 2)
    assert whole == pytest.approx(np.log(wanted).sum(), abs=1e-4)


@pytest.mark.parametrize(("unknown", "unseen"), [("3", ()), (None, ["away"]), ("3", ["away"])])
def test_states_that_are_untold_or_never_seen(unknown, unseen):
    histories = open_oracles.every_history(3, 3 if unknown else 2)

    def chances(x):
        count = 2 + len(unseen)
        p, delta = (
            np.pad(own, (0, count - 1)) for own in (x["p"], x["delta"][0] if unknown else [1, 1])
        )
        moves = np.eye(count + 1)
        moves[:-1] = np.column_stack([x["phi"][:, None] * x["psi"], 1 - x["phi"]])

        def told(delta):
            return np.column_stack([0 * delta, delta[:, None] * np.eye(count + 1, 2), 1 - delta])

        def records(t):
            own = np.pad(x["delta"][t], (0, count - 1)) if unknown else delta
            return p[:, None] * told(own) + np.outer(1 - p, [1, 0, 0, 0])

        shares = np.pad(x["initial"], (0, 1)) if unknown else np.ones(count + 1)
        found = []
        for history, first in zip(histories, first_of(histories), strict=True):
            own = np.pad(x["delta"][first], (0, count - 1)) if unknown else delta
            found.append(
                fate_oracles.hidden(history, shares[:, None] * told(own), lambda t: moves, records)
            )
        return found

    more = {"unknown": unknown, "delta": "~ time * state"} if unknown else {}
    given = [
        (k, row[k] * (not unknown)) for row, k in zip(histories, first_of(histories), strict=True)
    ]
    assert_agrees(
        jaxcr.Multistate(unseen=unseen, **more), read(histories), chances, map(str, given)
    )


def test_a_users_own_model():
    """Tag loss, with a share that is marked with one tag, and an occasion that was not sampled."""
    histories = [
        (a, b, 0, c)
        for a, b, c in itertools.product(range(3), repeat=3)
        if (a or b) and (1, 2) not in itertools.combinations((a, b, c), 2)
    ]
    settings = studies.TAG_LOSS._settings()
    settings["parameters"] |= {"p": TIME, "loss": TIME, "two": "~ 1"}
    model = jaxcr.HiddenMarkov(
        **settings | {"initial": ["two", "*", 0], "survival": "phi", "intervals": 2}
    )

    def chances(x):
        def moves(t):
            phi, kept = x["phi"] ** 2, 1 - x["loss"][t - 1]
            both, one = phi * kept**2, 2 * phi * kept * (1 - kept)
            return [[both, one, 1 - both - one], [0, phi * kept, 1 - phi * kept], [0, 0, 1]]

        def records(t):
            p = [0, x["p"][0], 0, x["p"][1]][t]
            return [[1 - p, 0, p], [1 - p, p, 0], [1, 0, 0]]

        start = [[0, 0, x["two"]], [0, 1 - x["two"], 0], [0, 0, 0]]
        return [fate_oracles.hidden(history, start, moves, records) for history in histories]

    data = read([(a, b, ".", c) for a, b, _, c in histories])
    assert_agrees(model, data, chances, first_of(histories))


def test_live_and_dead_with_no_dead_and_full_fidelity_is_cjs():
    histories = open_oracles.every_history(4, 1)
    paired = read(
        [np.column_stack([row, 0 * row]).ravel() for row in histories], layout="live-dead"
    )
    _, whole, rows = at_a_point(jaxcr.LiveDead(p=TIME, fixed={"F": 1, "r": 0}), paired)
    _, wanted, wanted_rows = at_a_point(jaxcr.CJS(p=TIME), read(histories))
    np.testing.assert_allclose([whole, *rows], [wanted, *wanted_rows], atol=1e-9)


@pytest.mark.parametrize("p", ["~ time + b", "~ x + (1 | animal)", "~ mixture + B"])
@pytest.mark.long
def test_a_robust_design_of_one_period_is_closed(p):
    histories = open_oracles.every_history(4, 1)
    table = open_oracles.frame(histories, x=np.cos(np.arange(15)))
    _, whole, rows = at_a_point(jaxcr.RobustDesign(p=p), jaxcr.read_histories(table, secondary=[4]))
    _, wanted, wanted_rows = at_a_point(jaxcr.Closed(p), jaxcr.read_histories(table))
    np.testing.assert_allclose([whole, *rows], [wanted, *wanted_rows], atol=2e-3)


def test_a_users_own_model_can_be_multistate():
    def transition(phi_a, phi_b, ab, ba):
        survival = np.array([[phi_a, 0, 1 - phi_a], [0, phi_b, 1 - phi_b], [0, 0, 1]])
        return survival @ np.array([[1 - ab, ab, 0], [ba, 1 - ba, 0], [0, 0, 1]])

    model = jaxcr.HiddenMarkov(
        states=["a", "b", "dead"],
        events=[0, 1, 2],
        parameters=dict.fromkeys(["phi_a", "phi_b", "ab", "ba", "p_a", "p_b"], "~ 1"),
        initial=[0.5, 0.5, 0],
        transition=transition,
        emission=lambda p_a, p_b: [[1 - p_a, p_a, 0], [1 - p_b, 0, p_b], [1, 0, 0]],
    )
    data = read(open_oracles.every_history(4, 2))
    x, _, rows = at_a_point(model, data)
    fixed = {"phi": [x["phi_a"], x["phi_b"]], "p": [x["p_a"], x["p_b"]]}
    fixed["psi"] = [[1 - x["ab"], x["ab"]], [x["ba"], 1 - x["ba"]]]
    wanted = at_a_point(jaxcr.Multistate(fixed=fixed), data)[2]
    np.testing.assert_allclose(rows, wanted + np.log(0.5), atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "truth", "design"),
    [
        (jaxcr.LiveDead("~ x"), {"p": 0.5, "r": 0.4, "F": 0.8}, {"occasions": 3}),
        (jaxcr.KnownFate("~ x"), {}, {"occasions": 3}),
        (
            jaxcr.RobustDesign("~ x", stay_away=None),
            {"p": 0.4, "leave": 0.2},
            {"secondary": [2] * 3},
        ),
        (
            jaxcr.Multistate("~ x", unknown="U"),
            {"p": 0.5, "delta": 0.7, "initial": [0.4, 0.6], "psi": [[0.7, 0.3], [0.2, 0.8]]},
            {"occasions": 4},
        ),
    ],
)
def test_many_animals_in_panels_add_up_to_each_alone(model, truth, design):
    name = "S" if hasattr(model, "S") else "phi"
    truth = truth | {f"{name}_Intercept": 1, f"{name}_x": 0.5, "x_mean": 0, "x_sd": 1}
    data = jaxcr.simulate(model, truth, releases=300, seed=0, **design)
    with jax.enable_x64(True):
        assert model._bind(data).offers.marginal.population.panels or data.secondary
    _, whole, rows = at_a_point(model, data)
    assert whole == pytest.approx(rows.sum(), rel=1e-9)
