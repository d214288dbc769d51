"""What follows from a declared process, for two that jaxcr lacks, against every possible life."""

import itertools
import json
from dataclasses import dataclass
from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcr
from jaxcr import families
from jaxcr.cli import main
from jaxcr.hmm.chain import chain_of
from jaxcr.hmm.fit import OpenFit
from jaxcr.hmm.model import Open
from jaxcr.hmm.process import UNSEEN, Process, one_each
from jaxcr.inference.choice import METHODS
from jaxcr.parameters.parameter import CAPTURE, SURVIVAL, Parameter
from tests import found_dead, open_oracles, oracles
from tests.found_dead import FoundDead, LifeAndDeath

long = pytest.mark.long


@dataclass(frozen=True)
class HiddenInfection(Process):
    """A test finds only some infections: 1 is a negative result, and 2 a positive one."""

    parameters = (
        SURVIVAL,
        CAPTURE,
        Parameter("q", "logit", "interval", "chance of infection", "infection"),
        Parameter("s", "logit", "capture", "chance that it is found", "sensitivity"),
    )

    @property
    def states(self):
        return one_each("healthy", "infected", "dead")

    @property
    def events(self):
        return {"negative": ("1",), "positive": ("2",)}

    def initial(self, chances):
        return {
            ("healthy", "negative"): 0.8,
            ("infected", "negative"): 0.2,
            ("infected", "positive"): 1,
        }

    def transition(self, chances):
        return {
            ("healthy", "healthy"): chances["phi"] * chances["1 - q"],
            ("healthy", "infected"): chances["phi"] * chances["q"],
            ("infected", "infected"): chances["phi"],
            ("healthy", "dead"): chances["1 - phi"],
            ("infected", "dead"): chances["1 - phi"],
            ("dead", "dead"): 1,
        }

    def emission(self, chances):
        return {
            ("healthy", "negative"): chances["p"],
            ("infected", "negative"): chances["p"] * chances["1 - s"],
            ("infected", "positive"): chances["p"] * chances["s"],
            ("healthy", UNSEEN): chances["1 - p"],
            ("infected", UNSEEN): chances["1 - p"],
            ("dead", UNSEEN): 1,
        }


@dataclass(frozen=True, repr=False)
class Infection(Open):
    phi: str = "~ 1"
    p: str = "~ 1"
    q: str = "~ 1"
    s: str = "~ 1"

    _process = HiddenInfection()


@pytest.fixture(autouse=True)
def registered():
    added = [families.register(x) for x in (found_dead.FAMILY, families.Family(Infection, OpenFit))]
    yield
    for family in added:
        del families.FAMILIES[family.name]


def by_hand(model, phi, p, r=None, q=None, s=None):
    """The states given each first code; the transitions; and the chances of the codes 0, 1, 2."""
    if isinstance(model, FoundDead):
        moves = [[phi, 1 - phi, 0], [0, 0, 1], [0, 0, 1]]
        return {1: [1, 0, 0]}, moves, [[1 - p, p, 0], [1 - r, 0, r], [1, 0, 0]]
    moves = [[phi * (1 - q), phi * q, 1 - phi], [0, phi, 1 - phi], [0, 0, 1]]
    records = [[1 - p, p, 0], [1 - p, p * (1 - s), p * s], [1, 0, 0]]
    return {1: [0.8, 0.2, 0], 2: [0, 1, 0]}, moves, records


def lives(history, initial, moves, records):
    """Each sequence of states from the first capture on, with its chance and the history's."""
    codes = np.trim_zeros(np.array(history), "f")
    for life in itertools.product(range(3), repeat=len(codes)):
        chance = initial[codes[0]][life[0]]
        for before, state, code in zip(life, life[1:], codes[1:], strict=False):
            chance = chance * moves[before][state] * records[state][code]
        yield life, chance


def chance_of(history, *matrices):
    return sum(chance for _, chance in lives(history, *matrices))


TRUTHS = [
    (FoundDead(), {"phi": 0.6, "p": 0.5, "r": 0.3}),
    (Infection(), {"phi": 0.8, "p": 0.7, "q": 0.3, "s": 0.6}),
]
each_model = pytest.mark.parametrize(("model", "truth"), TRUTHS, ids=["found dead", "infection"])


@each_model
def test_the_likelihood(model, truth):
    data = jaxcr.simulate(model, truth, occasions=4, releases=10, seed=0)
    with jax.enable_x64(True):
        target = model._bind(data).offers.marginal

        @jax.jit
        def at(position):
            log_prior = target.space.constrain(position)[1]
            return target.evaluate(position)[0] - log_prior, target.values(position)

        found, values = jax.device_get(at(np.linspace(-1, 1, len(truth))))
    matrices = by_hand(model, **{name: values[name] for name in truth})
    assert found == pytest.approx(sum(np.log(chance_of(x, *matrices)) for x in data.histories))


@each_model
def test_the_simulator_gives_each_history_its_chance(model, truth):
    data = jaxcr.simulate(model, truth, occasions=4, releases=[20_000, 0, 0], seed=0)
    matrices = by_hand(model, **truth)
    possible = [(k, *x) for k in matrices[0] for x in itertools.product(range(3), repeat=3)]
    expected = 20_000 * np.array([chance_of(history, *matrices) for history in possible])
    counts = np.array([(data.histories == history).all(axis=1).sum() for history in possible])
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-5


@cache
def finds():
    data = jaxcr.simulate(*TRUTHS[0], occasions=4, releases=40, seed=0)
    grid = dict(zip(("phi", "p", "r"), np.meshgrid(*[open_oracles.midpoints(50)] * 3), strict=True))
    histories, counts = np.unique(data.histories, axis=0, return_counts=True)
    logs = [np.log(chance_of(x, *by_hand(FoundDead(), **grid)) + 0 * grid["p"]) for x in histories]
    weights = oracles.normalise(np.tensordot(counts, logs, 1))
    return data, {name: oracles.moments(values, weights) for name, values in grid.items()}


@long
@pytest.mark.parametrize(
    "method", ["marginal", "gibbs", "hmc", pytest.param("nuts", marks=pytest.mark.slow)]
)
def test_each_suitable_sampler_against_a_grid(method):
    data, exact = finds()
    with jax.enable_x64(True):
        offers = FoundDead()._bind(data).offers
    offered = [name for name, kind in METHODS.items() if getattr(offers, kind._contract)]
    assert offered == ["hmc", "marginal", "nuts", "gibbs"]
    oracles.assert_matches(
        jaxcr.fit(FoundDead(), data, method=method, draws=3000, seed=1).draws, exact
    )


@long
@each_model
def test_all_that_is_derived(model, truth, tmp_path):
    data = jaxcr.simulate(model, truth, occasions=5, releases=100, seed=0)
    fit = jaxcr.fit(model, data, draws=2000, seed=1)
    for name, value in truth.items():
        assert abs(fit.draws[name].mean() - value) < 4 * fit.draws[name].std()
    assert not fit.check(100).flagged
    assert len(fit.plot().axes) == len(truth)
    last = list(truth)[-1]
    assert fit.predict({"any": [0]}, last)["mean"][0] == pytest.approx(fit.draws[last].mean())

    matrices = by_hand(model, **{name: fit.draws[name].values.ravel() for name in truth})
    history = [1, 0, 1, 0, 0]
    total, wanted = chance_of(history, *matrices), np.zeros((5, 3))
    for life, chance in lives(history, *matrices):
        wanted[range(5), life] += np.mean(chance / total)
    row = np.argmax((data.histories == history).all(axis=1))
    np.testing.assert_allclose(fit.states()[row], wanted, atol=0.01)

    fit.save(tmp_path / "fit.nc")
    loaded = jaxcr.load(tmp_path / "fit.nc")
    assert (type(loaded), str(loaded)) == (OpenFit, str(fit))
    assert loaded.extend(10).draws.sizes["draw"] == 2010


@long
def test_comparisons_studies_and_the_command_line(write, capsys):
    data, exact = finds()
    models = {"free": FoundDead(), "wrong": FoundDead(fixed={"r": 0.9})}
    fits = {name: jaxcr.fit(model, data, draws=2000, seed=1) for name, model in models.items()}
    for by, column in ("evidence", "probability"), ("loo", "elpd"):
        assert jaxcr.compare(fits, by=by)[column].idxmax() == "free"

    spec = {"replicates": 3, "models": {"new": {"family": "FoundDead"}}}
    spec |= {"truths": {"a": TRUTHS[0][1]}, "designs": {"a": {"occasions": 4, "releases": 40}}}
    assert (jaxcr.run_study(spec).replicates.query("parameter == 'r'")["true"] == 0.3).sum() == 3

    file = write(open_oracles.frame(data.histories).to_csv(index=False))
    assert main(["fit", str(file), "--model=founddead", "--phi=~ 1", "--json", "--seed=1"]) == 0
    found = json.loads(capsys.readouterr().out)["summary"]["r"]["mean"]
    assert found == pytest.approx(exact["r"][0], abs=0.05 * exact["r"][1])


@long
@pytest.mark.parametrize(
    ("model", "truth", "names"),
    [
        (
            FoundDead("~ time", r="~ time", fixed={"p": 0}),
            {"phi": 0.6, "r": 0.5},
            ("phi[2]", "r[2]"),
        ),
        (Infection("~ time", "~ time"), TRUTHS[1][1], ("phi[2]", "p[3]")),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")
def test_what_cannot_be_told_apart(model, truth, names):
    data = jaxcr.simulate(model, truth, occasions=3, releases=400, seed=0)
    fit = jaxcr.fit(model, data, draws=500, seed=1)
    assert any(all(x in text for x in ("cannot separate", *names)) for text in fit.warnings)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ([1, 2, 1], "line 3.*by occasion 3 this history is impossible"),
        ([0, 2, 0], "line 3.*no history can begin with '2'"),
        ([1, 3, 0], "line 3.*'3' is none of this model's codes"),
    ],
)
def test_histories_that_a_process_rules_out(write, history, message):
    table = open_oracles.frame(np.array([[1, 1, 0], history]))
    with pytest.raises(jaxcr.DataError, match=message):
        jaxcr.fit(FoundDead(), jaxcr.read_histories(write(table.to_csv(index=False))))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({("newly dead", "dead"): 0.9}, "transition chances from newly dead do not sum to 1"),
        ({("alive", "gone"): 0.0}, "from 'alive' to 'gone'"),
    ],
)
def test_a_faulty_declaration(change, message):
    class Faulty(LifeAndDeath):
        def transition(self, chances):
            return super().transition(chances) | change

    with pytest.raises(jaxcr.ModelError, match=message):
        chain_of(Faulty(), has_entry=False)
