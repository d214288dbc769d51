"""Models that are made by the combinators, and Barker's and occupancy, against brute force."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

import jaxcr
from tests import fate_oracles, open_oracles, oracles
from tests.models.test_everyday_likelihoods import TIME, assert_agrees, first_of, read

BY_STATE = "~ 0 + state"
SECONDARY = [2, 1, 2]


def one_state_a_period(states):
    def is_possible(history):
        return all(len({*own} - {0}) <= 1 for own in np.split(history, np.cumsum(SECONDARY)[:-1]))

    return np.array([*filter(is_possible, open_oracles.every_history(sum(SECONDARY), states))])


def chance_of(history, *arguments, **rates):
    return sum(x for _, x in fate_oracles.lives_in_periods(history, *arguments, **rates))


def recruits(phi, f, count):
    entries = np.array([1, *(f * (phi + f) ** np.arange(count - 1))])
    return entries / entries.sum()


def given_seen(histories, *arguments, **rates):
    seen = 1 - chance_of(0 * histories[0], *arguments, **rates)
    return [chance_of(history, *arguments, **rates) / seen for history in histories]


@pytest.mark.parametrize("away", [{"leave": None}, {}])
def test_a_robust_design_with_recruitment(away):
    histories = one_state_a_period(1)

    def chances(x):
        rates = recruits(x["phi"], x["f"], 3), [[1]] * 3, [x["phi"]], [[1]], [x["p"]]
        moves = {name: x[name] for name in ("leave", "stay_away") if name in x}
        return given_seen(histories, SECONDARY, *rates, **moves)

    model, data = jaxcr.RobustDesign(f="~ 1", **away), read(histories, secondary=SECONDARY)
    values = assert_agrees(model, data, chances, [0] * len(histories))
    assert values["growth"] == pytest.approx(values["phi"] + values["f"])


def test_a_robust_design_with_states():
    histories = one_state_a_period(2)
    periods = np.searchsorted(np.cumsum(SECONDARY), first_of(histories), "right")

    def chances(x):
        for history, first in zip(histories, periods, strict=True):
            rates = np.eye(3)[first], x["initial"], x["phi"], x["psi"], x["p"]
            seen = 1 - x["initial"][first] @ (1 - x["p"]) ** SECONDARY[first]
            lives = fate_oracles.lives_in_periods(
                history, SECONDARY, *rates, x["leave"], x["stay_away"]
            )
            is_here = 1 - x["leave"] / (x["leave"] + 1 - x["stay_away"])
            yield sum(chance for _, chance in lives) / is_here / seen

    model, data = (
        jaxcr.RobustDesign(BY_STATE, BY_STATE, psi="~ 1"),
        read(histories, secondary=SECONDARY),
    )
    assert_agrees(model, data, lambda x: list(chances(x)), periods)


def test_a_robust_design_with_states_and_recruitment():
    histories = one_state_a_period(2)

    def chances(x):
        rates = recruits(x["phi"], x["f"], 3), x["initial"], [x["phi"]] * 2, x["psi"], x["p"]
        return given_seen(histories, SECONDARY, *rates)

    model = jaxcr.RobustDesign(p=BY_STATE, leave=None, psi="~ 1", f="~ 1")
    assert_agrees(model, read(histories, secondary=SECONDARY), chances, [0] * len(histories))


def test_jolly_seber_with_states():
    histories = open_oracles.every_history(3, 2)

    def chances(x):
        return given_seen(histories, [1] * 3, x["entry"], x["initial"], x["phi"], x["psi"], x["p"])

    model = jaxcr.JollySeber(BY_STATE, BY_STATE, psi="~ 1")
    assert_agrees(model, read(histories), chances, [0] * len(histories))


def test_live_and_dead_with_states():
    texts = [
        "".join(itertools.chain(*zip(live, text[1::2], strict=True)))
        for text in fate_oracles.pairs(3)
        for live in itertools.product(*("AB" if x == "1" else "0" for x in text[::2]))
    ]

    def chances(x):
        rates = (x[name] for name in ("S", "p", "r", "F", "psi"))
        return np.vectorize(fate_oracles.live_dead_states, excluded=range(1, 6))(texts, *rates)

    model = jaxcr.LiveDead(BY_STATE, BY_STATE, BY_STATE, psi="~ 1")
    marking = [text[: first + 1] for text, first in zip(texts, first_of(texts), strict=True)]
    assert_agrees(model, read(texts, layout=None), chances, marking)


def sighting_pairs(count):
    for pairs in itertools.product(["00", "01", "02", "10", "11", "12"], repeat=count):
        text = "".join(pairs)
        death = text[1::2].find("1")
        is_marked = text.strip("0") and first_of([text])[0] % 2 == 0
        if is_marked and (death < 0 or not text[2 * death + 2 :].strip("0")):
            yield text


def test_barker():
    texts, gaps = list(sighting_pairs(3)), np.array([1, 2, 1])

    def chances(x):
        rates = x["S"] ** gaps, [0, *x["p"]], x["r"], x["R"], x["R_dead"]
        moves = [*x["F"], 0.5], [x["F_return"]] * 3
        return [fate_oracles.barker(text, *rates, *moves) for text in texts]

    model = jaxcr.Barker(*[TIME] * 6, intervals=gaps)
    assert_agrees(model, read(texts, layout="live-dead"), chances, first_of(texts))


def sites(count):
    return ["".join(codes) for codes in itertools.product("01", repeat=count)]


def test_occupancy_in_one_season():
    texts = [*sites(3), *(f".{text}" for text in sites(2))]

    def chances(x):
        return [fate_oracles.occupancy(t, [3], x["occupancy"], [], [], x["p"]) for t in texts]

    data = read(texts, layout="occupancy")
    assert_agrees(jaxcr.Occupancy(p=TIME), data, chances, [text[0] == "." for text in texts])


def test_occupancy_over_seasons_that_are_unevenly_spaced():
    texts = sites(5)

    def changes(x):
        one = [[1 - x["colonisation"], x["colonisation"]], [x["extinction"], 1 - x["extinction"]]]
        return np.array([np.linalg.matrix_power(one, gap) for gap in (1, 3)])

    def chances(x):
        rates = changes(x)[:, 0, 1], changes(x)[:, 1, 0], np.repeat(x["p"], SECONDARY)
        return [fate_oracles.occupancy(text, SECONDARY, x["occupancy"], *rates) for text in texts]

    model = jaxcr.Occupancy(p="~ 0 + period", intervals=[1, 3])
    x = assert_agrees(
        model, read(texts, layout="occupancy", secondary=SECONDARY), chances, [0] * 32
    )
    first = np.array([1 - x["occupancy"], x["occupancy"]])
    later = first @ changes(x)[0], first @ changes(x)[0] @ changes(x)[1]
    np.testing.assert_allclose(x["occupancy_t"], [own[1] for own in (first, *later)])


def test_occupancy_by_covariates_of_sites_seasons_and_visits():
    texts, rng = [*sites(4), "0.1.", "..00"], np.random.default_rng(0)
    depth, wind, cover = rng.normal(size=18), rng.normal(size=(18, 4)), rng.normal(size=(18, 2))
    who, is_made = rng.choice(["Ann", "Bo"], (18, 4)), np.array([*map(list, texts)]) != "."
    table = {"ch": texts, "depth": depth, "cover1": cover[:, 0], "cover2": cover[:, 1]}
    for t in range(4):
        table[f"wind{t + 1}"] = np.where(is_made[:, t], wind[:, t], np.nan)
        table[f"who{t + 1}"] = np.where(is_made[:, t], who[:, t], "")

    def chances(x):
        p = expit(x["p_Intercept"] + x["p_wind"] * wind + x["p_who"] * (who == "Bo"))
        first = expit(x["occupancy_Intercept"] + x["occupancy_depth"] * depth)
        leaving = expit(x["extinction_Intercept"] + x["extinction_cover"] * cover)
        rows = zip(texts, first, leaving, p, strict=True)
        return [fate_oracles.occupancy(t, [2, 2], a, [x["colonisation"]], *b) for t, a, *b in rows]

    model = jaxcr.Occupancy("~ depth", "~ wind + who", extinction="~ cover")
    data = jaxcr.read_histories(pd.DataFrame(table), layout="occupancy", secondary=[2, 2])
    assert "wind_mean" not in assert_agrees(model, data, chances)
    table["wind2"][3] = np.nan
    data = jaxcr.read_histories(pd.DataFrame(table), layout="occupancy", secondary=[2, 2])
    with pytest.raises(jaxcr.DataError, match="'wind2' is missing"):
        jaxcr.fit(model, data)


def three_ways(**more):
    """An animal is marked at home, and stays or goes north or south for good."""
    return jaxcr.HiddenMarkov(
        states=["home", "north", "south", "dead"],
        events=[0, 1, 2, 3],
        parameters={"phi": "~ 1", "p": "~ 1"} | more.pop("parameters", {}),
        shares={"move": ["stay", "up", "down"]},
        initial=[1, 0, 0, 0],
        transition=[
            ["phi * stay", "phi * up", "phi * down", "1 - phi"],
            [0, "phi", 0, "*"],
            [0, 0, "phi", "*"],
            [0, 0, 0, 1],
        ],
        emission=[["*", "p", 0, 0], ["*", 0, "p", 0], ["*", 0, 0, "p"], [1, 0, 0, 0]],
        **more,
    )


def test_a_row_of_shares():
    rows = [(1, 0, 0), (1, 1, 0), (1, 0, 2), (1, 3, 3), (1, 1, 3), (0, 1, 2), (1, 2, 0), (0, 1, 1)]

    def chances(x):
        def moves(t):
            table = np.diag([x["phi"]] * 3 + [1.0])
            table[0, :3], table[:3, 3] = x["phi"] * x["move"][t - 1], 1 - x["phi"]
            return table

        records = np.column_stack([[1 - x["p"]] * 3 + [1], x["p"] * np.eye(4, 3)])
        start = np.outer([1, 0, 0, 0], [0, 1, 0, 0])
        return [fate_oracles.hidden(row, start, moves, lambda t: records) for row in rows]

    assert_agrees(three_ways(parameters={"move": "~ time"}), read(rows), chances)


@pytest.mark.long
def test_a_row_of_shares_has_its_dirichlet_posterior():
    model = three_ways(priors={"move": "Dirichlet([4, 1, 2])"}, fixed={"p": 1})
    table = pd.DataFrame({"ch": ["11", "12", "13", "10"], "freq": [9, 4, 1, 5]})
    fit = jaxcr.fit(model, jaxcr.read_histories(table, layout="live"), seed=1)
    means = np.array([13, 5, 3]) / 21
    for label, mean in zip(["stay", "up", "down"], means, strict=True):
        draws = {"share": fit.draws["move"].sel(move_share=label)}
        oracles.assert_matches(draws, {"share": (mean, np.sqrt(mean * (1 - mean) / 22))})


KNOWN = {"phi": 0.7, "p": [0.3, 0.6], "psi": [[0.8, 0.2], [0.4, 0.6]], "initial": [0.25, 0.75]}
COUNTED = {
    "entries": (jaxcr.JollySeber, {}, {"entry": [0.5, 0.2, 0.3], "N": 60}),
    "recruits": (jaxcr.RobustDesign, {"f": "~ 1"}, {"f": 0.4, "leave": 0.3, "stay_away": 0.5}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", COUNTED)
def test_the_number_in_each_state_has_the_exact_mean(name):
    family, arguments, fixed = COUNTED[name]
    secondary = SECONDARY if name == "recruits" else [1] * 3
    histories = (
        one_state_a_period(2)[::9] if name == "recruits" else [(1, 0, 2), (0, 2, 0), (2, 2, 0)]
    )
    data = read(histories, **({"secondary": secondary} if name == "recruits" else {}))
    model = family(p=BY_STATE, psi="~ 1", fixed=KNOWN | fixed, **arguments)
    draws = jaxcr.fit(model, data, seed=1).draws
    entry = fixed.get("entry", recruits(0.7, 0.4, 3))
    rates = entry, [KNOWN["initial"]] * 3, [0.7] * 2, KNOWN["psi"], KNOWN["p"]
    away = {name: fixed[name] for name in ("leave", "stay_away") if name in fixed}

    def present(history):
        lives, chances = zip(
            *fate_oracles.lives_in_periods(history, secondary, *rates, **away), strict=True
        )
        is_in = [[[place == (state, True) for state in (0, 1)] for place in life] for life in lives]
        return np.average(is_in, axis=0, weights=chances)

    unseen = float(draws["N"].mean()) - data.counts.sum()
    exact = np.tensordot(data.counts, [*map(present, data.histories)], 1)
    exact += unseen * present([0] * sum(secondary))
    found = draws["N_t"].values.reshape(-1, 3, 2)
    assert (
        abs(found.mean(axis=0) - exact) < oracles.Z * found.std(axis=0) / len(found) ** 0.5
    ).all()


@pytest.mark.long
def test_the_number_in_each_state_of_a_period_has_the_exact_mean():
    """The unmarked of a state are its first captures over its chance of capture, on average."""
    data = read(one_state_a_period(2)[::3], secondary=SECONDARY)
    model = jaxcr.RobustDesign(p=BY_STATE, psi="~ 1", leave=None, fixed=KNOWN)
    found = jaxcr.fit(model, data, seed=1).draws["N_t"].values.reshape(-1, 3, 2)
    exact, p, initial = np.zeros((3, 2)), np.array(KNOWN["p"]), np.array(KNOWN["initial"])
    for history, count in zip(data.histories, data.counts, strict=True):
        first = np.searchsorted(np.cumsum(SECONDARY), first_of([history])[0], "right")
        rates = np.eye(3)[first], [initial] * 3, [0.7] * 2, KNOWN["psi"], p
        lives, chances = zip(
            *fate_oracles.lives_in_periods(history, SECONDARY, *rates), strict=True
        )
        is_in = [[[place == (state, True) for state in (0, 1)] for place in life] for life in lives]
        exact += count * np.average(is_in, axis=0, weights=chances)
        missed = initial * (1 - p) ** SECONDARY[first]
        exact[first] += count * missed / (1 - missed.sum())
    assert (
        abs(found.mean(axis=0) - exact) < oracles.Z * found.std(axis=0) / len(found) ** 0.5
    ).all()


@pytest.mark.parametrize(
    ("model", "texts", "reading", "message"),
    [
        (jaxcr.RobustDesign(psi="~ 1"), ["1102", "1200"], {"secondary": [2, 2]}, "two states in"),
        (jaxcr.RobustDesign(), ["1102", "1100"], {"secondary": [2, 2]}, "psi='~ 1'"),
        (jaxcr.Occupancy(), ["110", "011"], {}, "layout='occupancy'"),
        (jaxcr.Closed(), ["110", "000"], {"layout": "occupancy"}, "Use Occupancy"),
        (jaxcr.LiveDead(), ["1010", "1211"], {"layout": "live-dead"}, "Use Barker.*row"),
        (jaxcr.LiveDead(), ["A0B0", "A0A1"], {"layout": None}, r"Use LiveDead\(psi="),
    ],
)
def test_data_of_another_kind_are_refused(model, texts, reading, message):
    with pytest.raises(jaxcr.DataError, match=message):
        jaxcr.fit(model, read(texts, **reading))


def test_sites_are_read_alike_from_columns_and_from_a_log():
    wide = pd.DataFrame({"v1": [0, 1, 0], "v2": [0, None, 1], "v3": [0, 1, None]})
    log = wide.assign(site=[*"abc"]).melt("site", var_name="visit", value_name="detected").dropna()
    log["visit"] = log["visit"].str[1:].astype(int)
    for table in wide, log:
        data = jaxcr.read_histories(table, layout="occupancy")
        assert data.histories.tolist() == [[0, 0, 0], [1, 0, 1], [0, 1, 0]]
        assert data.sampled.tolist() == [[1, 1, 1], [1, 0, 1], [1, 1, 0]]


PUBLISHED = {
    "weta": ("occupancy/weta.txt", {}, {"occupancy": 0.617, "p": 0.349}),
    "salamanders": ("occupancy/salamander.inp", {}, {"occupancy": 0.595, "p": 0.259}),
    "skinks": (
        "occupancy/grand-skinks.csv",
        {"secondary": [3] * 5},
        {"occupancy": 0.395, "colonisation": 0.068, "extinction": 0.100, "p": 0.689},
    ),
}


def most_likely(model, data):
    """The rates at the likelihood's peak, climbing on their logits from one half."""
    likelihood = jaxcr.likelihood(model, data)

    def named(logits):
        return dict(zip(likelihood.shapes, jax.nn.sigmoid(logits), strict=True))

    with jax.enable_x64(True):
        cost = jax.jit(jax.value_and_grad(lambda logits: -likelihood.log_prob(**named(logits))))
        peak = optimize.minimize(cost, np.zeros(len(likelihood.shapes)), jac=True).x
        return {name: float(value) for name, value in named(peak).items()}


@pytest.mark.long
def test_the_possums_recruitment_peaks_where_opencr_does(shared):
    data = jaxcr.read_histories(shared / "open/possum-log.csv")
    found = most_likely(jaxcr.RobustDesign(f="~ 1", leave=None), data)
    assert found == pytest.approx({"phi": 0.710, "f": 0.264, "p": 0.393}, abs=6e-4)


@pytest.mark.long
def test_the_shelducks_fit(shared):
    fit = jaxcr.fit(
        jaxcr.LiveDead(psi="~ 1"), jaxcr.read_histories(shared / "dead/shelduck.csv"), seed=1
    )
    assert fit.draws["psi"].coords["to"].values.tolist() == ["A", "B", "C"]
    assert fit.summary()["r_hat"].max() < 1.01


@pytest.mark.parametrize("name", PUBLISHED)
def test_occupancy_peaks_where_presence_does(shared, name):
    file, reading, published = PUBLISHED[name]
    data = jaxcr.read_histories(shared / file, layout="occupancy", **reading)
    assert most_likely(jaxcr.Occupancy(), data) == pytest.approx(published, abs=6e-4)


def test_no_peak_lies_where_hardly_any_animal_has_entered():
    """The chance of being seen is then lost in rounding, and the likelihood is divided by it."""
    histories = ["110000", "010100", "001100", "000011", "100010", "000110", "000001"] * 9
    data = jaxcr.read_histories(pd.DataFrame({"ch": histories}), secondary=[2, 2, 2])
    likelihood = jaxcr.likelihood(jaxcr.RobustDesign(leave=None, entry=True), data)
    with jax.enable_x64(True):
        usual, *extreme = (
            float(likelihood.log_prob(phi=0.8, p=0.4, entry=np.array([first, 0.5, 0.5 - first])))
            for first in (1e-6, 1e-14, 1e-18, 1e-25)
        )
    assert max(extreme) < usual + 0.1
