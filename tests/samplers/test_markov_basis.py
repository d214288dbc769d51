"""The walk over a fibre that is small enough to list."""

from collections import Counter

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcr
from tests import misidentified_oracles as brute
from tests import oracles
from tests.models.test_misidentified import VAGUE, digits, read

slow = pytest.mark.slow
GHOSTS, BANDS = ["11", "10", "10", "01", "01"], ["111", "110", "100", "100", "011"]
P, PHI, ALPHA = 0.5, 0.8, 0.6
_GHOSTS = jaxcr.MtAlpha("~ 1", priors={"N": "Poisson(5)"}, fixed={"p": P, "alpha": ALPHA})
_BANDS = jaxcr.BandReadError(fixed={"phi": PHI, "p": P, "alpha": ALPHA})


def ghost_chances():
    totals, chances = np.arange(1, 60), {}
    log_rest = stats.poisson.logpmf(totals, 5) + 2 * totals * np.log(1 - P)
    for own in brute.ghost_fibre(GHOSTS):
        log_odds = (digits(own) == 2).sum() * special.logit(1 - ALPHA)
        chances[own] = np.exp(brute.log_ghost_ways(own, totals) + log_rest + log_odds).sum()
    return chances


def misread_chances():
    chances = Counter()
    for world in brute.misread_worlds(BANDS):
        chances[brute.named(world)] += brute.misread_chance(world, PHI, P, ALPHA)
    return chances


def differences(model, fibre):
    """A Markov basis for one fibre: the step between each of its configurations and the next."""
    recorded = jaxcr.latent_matrices(model, len(next(iter(fibre))[0]))[0]
    counts = np.array([[own.count(history) for history in recorded] for own in fibre])
    steps = (counts[:, None] - counts)[np.triu_indices(len(counts), 1)]
    return np.unique(steps[abs(steps).sum(axis=1) <= 4], axis=0)


def visited(model, records, method, chains=64, steps=1500):
    """Each step's configuration, after as many of warm-up, as (chains, steps) places in a list."""
    kernel = jaxcr.kernel(model, read(*records), method)

    def step(state, key):
        state = kernel.step(key, state)
        return state, state.inner.blocks.hidden.rows

    def chain(key):
        keys = jax.random.split(key, 1 + 2 * steps)
        return jax.lax.scan(step, kernel.init(keys[0]), keys[1:])[1]

    with jax.enable_x64(True):
        rows = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(1), chains))
    events, counts = np.asarray(rows.events), np.asarray(rows.counts).astype(int)
    assert counts.min() >= 0
    codes = events @ 10 ** np.arange(events.shape[-1])[::-1]
    held = np.sort((100 * codes + counts) * (counts > 0) * (codes > 0), axis=-1)[..., -8:]
    distinct, places = np.unique(held.reshape(-1, 8), axis=0, return_inverse=True)
    width = events.shape[-1]
    names = [tuple(f"{x // 100:0{width}}" for x in own for _ in range(x % 100)) for own in distinct]
    return names, places.reshape(chains, -1)[:, steps:]


@pytest.mark.parametrize(
    ("model", "basis"),
    [
        (_GHOSTS, "dynamic"),
        (_BANDS, "dynamic"),
        pytest.param(_GHOSTS, "simple", marks=slow),
        pytest.param(_GHOSTS, "given", marks=slow),
        pytest.param(_BANDS, "given", marks=slow),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
@pytest.mark.filterwarnings("ignore:The basis spans only")
@pytest.mark.long
def test_every_configuration_has_its_exact_chance(model, basis):
    records, exact = (GHOSTS, ghost_chances()) if model is _GHOSTS else (BANDS, misread_chances())
    method = jaxcr.MarkovBasis(basis, 1 if basis == "dynamic" else 16) if basis != "given" else None
    method = method or jaxcr.MarkovBasis(differences(model, exact), 16)
    names, places = visited(model, records, method)
    assert set(names) == set(exact), "no move leaves the fibre, and all of it is reached"
    assert len(exact) > 10
    for place, name in enumerate(names):
        shares = (places == place).mean(axis=1)
        error = shares.std(ddof=1) / np.sqrt(len(shares))
        assert abs(shares.mean() - exact[name] / sum(exact.values())) < oracles.Z * error, name


@pytest.mark.parametrize("model", [_GHOSTS, _BANDS], ids=["ghosts", "bands"])
def test_the_matrices_give_the_records_and_the_captures(model):
    records, fibre = (GHOSTS, ghost_chances()) if model is _GHOSTS else (BANDS, misread_chances())
    recorded, true = jaxcr.latent_matrices(model, len(records[0]))
    for own in fibre:
        counts = [own.count(history) for history in recorded]
        assert Counter((recorded @ counts).to_dict()) == Counter(records)
        captures = (history.replace("2", "1").replace("3", "0") for history in own)
        assert Counter((true @ counts).to_dict()) == Counter(captures)


def test_a_basis_is_checked():
    model, data = jaxcr.MtAlpha(priors=VAGUE), read(*GHOSTS)
    basis = differences(model, ghost_chances())
    for given, message in {
        "dinamic": "'dynamic', 'simple', or a matrix",
        ((0.5, 1),): "whole numbers",
        ((1, -1),): "2 columns.*9 latent histories",
        (tuple(basis[0]), (0, 1, *[0] * 7)): "Row 2 of the basis would change the records",
    }.items():
        with pytest.raises(jaxcr.ModelError, match=message):
            jaxcr.kernel(model, data, jaxcr.MarkovBasis(given))
    with pytest.warns(jaxcr.FitWarning, match="spans only 1 of the 5 directions"):
        jaxcr.kernel(model, data, jaxcr.MarkovBasis(basis[:1]))
    with pytest.raises(jaxcr.ModelError, match="Only MtAlpha has a simple basis"):
        jaxcr.kernel(_BANDS, read(*BANDS), jaxcr.MarkovBasis("simple"))
    with pytest.raises(jaxcr.ModelError, match="too many latent histories"):
        jaxcr.latent_matrices(model, 20)
