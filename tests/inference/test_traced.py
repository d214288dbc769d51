"""What the fits of a batch trace whole gives what a lone fit finds step by step."""

import os
import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.inference import batching, convergence, traced_summary
from jaxcr.inference.batching import together
from jaxcr.inference.chains import Schedule
from jaxcr.inference.first_pass import first_pass
from jaxcr.inference.hardware import CPU
from jaxcr.inference.modes.bfgs import ByDifferences
from jaxcr.inference.modes.multistart import find_modes
from jaxcr.inference.modes.stacked import stacked_search
from jaxcr.inference.proposal import weights
from jaxcr.inference.transfers import BULKY, pack, stacked
from jaxcr.results.diagnostics import describe
from tests.inference.test_modes import ONE_ANIMAL, mixture


def stacked_results(*works):
    return [
        each.result for each in sorted(x for part in together(enumerate(works), CPU) for x in part)
    ]


@pytest.mark.long
def test_a_stack_finds_the_same_mode_and_sees_where_there_is_another():
    """Seen every other year, the animals may stay put or alternate."""
    model = jaxcr.Multistate(fixed={"phi": 1.0, "p": 0.5})
    with jax.enable_x64(True):
        targets = [
            model._bind(
                jaxcr.read_histories(pd.DataFrame({"ch": histories, "freq": [40, 40, 2]}))
            ).offers.marginal
            for histories in (["10101", "20202", "10201"], ["11101", "22202", "11201"])
        ]
        schedule = Schedule(np.random.default_rng(0), is_stacked=True)
        looks = stacked_results(
            *(partial(first_pass, target, schedule, False) for target in targets)
        )
        searches = [find_modes(ByDifferences(target)) for target in targets]
    assert [len(search.modes) for search in searches] == [2, 1]
    assert looks[0] is None
    (ours,), (theirs,) = looks[1].basins.search.modes, searches[1].modes
    np.testing.assert_allclose(ours.position, theirs.position, atol=1e-4)
    np.testing.assert_allclose(ours.covariance, theirs.covariance, atol=1e-4)


@pytest.mark.long
def test_a_stack_finds_the_mode_of_many_parameters_and_sees_where_there_is_another():
    centres = np.random.default_rng(0).normal(size=20) * np.array([[1], [-1]])
    models = [mixture(shares, centres, [0.5, 0.4]) for shares in ([0.5, 0.5], [1, 0])]
    with jax.enable_x64(True):
        targets = [model._bind(ONE_ANIMAL).offers.marginal for model in models]
        of_two, of_one = stacked_results(*(partial(stacked_search, target) for target in targets))
    assert of_two is None
    np.testing.assert_allclose(of_one.modes[0].position, centres[0], atol=1e-3)
    np.testing.assert_allclose(of_one.modes[0].covariance, 0.25 * np.eye(20), atol=1e-3)


@pytest.mark.parametrize("evenness", [5, 0.01])
def test_the_same_proposal_is_fitted(evenness):
    rng = np.random.default_rng(0)
    sample = rng.gamma(3, size=(1024, 3)), rng.dirichlet(np.full(1024, evenness)), np.eye(3)
    with jax.enable_x64(True):
        alone, traced = weights.mixture(*sample), jax.jit(partial(weights.mixture, xp=jnp))(*sample)
    for ours, theirs in zip(*map(jax.tree.leaves, (traced, alone)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def matrices_at_once(program):
    """For each of its calls to LAPACK, the axes beside those of one matrix."""
    shapes = re.findall(r"= \(?f\d+\[([\d,]*)\].*custom_call_target=.lapack", program.as_text())
    return [shape.count(",") - 1 for shape in shapes]


@pytest.mark.long
@pytest.mark.parametrize("formula", ["~ 1", "~ time"])
def test_a_stack_gives_lapack_no_batch_on_which_its_threads_could_hang(formula, monkeypatch):
    assert matrices_at_once(
        jax.jit(jax.vmap(jnp.linalg.eigh)).lower(np.ones((2, 3, 3))).compile()
    ) == [1]
    made, real = [], batching._compiled
    monkeypatch.setattr(batching, "_compiled", lambda *x: made.append(real(*x)) or made[-1])
    model = jaxcr.CJS(formula)
    data = jaxcr.simulate(model, {"phi": 0.7, "p": 0.5}, occasions=18, releases=100, seed=0)
    jaxcr.fit_many(model, [data], seed=1)
    assert {axes for program in made for axes in matrices_at_once(program)} == {0}


def test_the_same_summary():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(4, 460))
    values = {
        "independent": normal,
        "wandering": normal.cumsum(axis=1),
        "apart": normal + np.arange(4)[:, None],
        "wider": normal * np.arange(1, 5)[:, None],
        "repeated": -np.repeat(normal, 3, axis=1)[:, :460],
        "N_group": 1.0 * rng.poisson([0.02, 3, 1e9], (4, 460, 3)),
        "constant": 0 * normal,
    }
    alone = convergence.check(values)
    (traced,) = stacked_results(partial(traced_summary.tabulated, values))
    for name in "wandering", "apart", "wider":  # They are correlated for too long to have a row.
        assert np.isnan(traced.pop(name)).any()
    for name, rows in traced.items():
        scalars = np.moveaxis(np.atleast_3d(values[name]), 2, 0)
        for ours, scalar, mixing in zip(rows, scalars, alone[name], strict=True):
            estimates = describe(scalar.ravel().astype(int if name == "N_group" else float))
            theirs = estimates | {"mcse": convergence.mcse(scalar)} | mixing._asdict()
            assert list(theirs) == list(traced_summary.COLUMNS)
            assert ours[:5] == pytest.approx(list(theirs.values())[:5], rel=1e-10), name
            assert ours[5:] == pytest.approx(list(theirs.values())[5:], rel=1e-4), name


def test_packing_loses_nothing():
    data = jaxcr.simulate(jaxcr.CJS(), {"phi": 0.8, "p": 0.5}, occasions=4, releases=9, seed=0)
    with jax.enable_x64(True):
        whole = jaxcr.CJS()._bind(data).offers.marginal, np.uint32([2**32 - 1]), True, None, -np.inf
        whole += np.arange(BULKY + 1), np.linspace(0, 1, 2 * BULKY).reshape(2, -1)
        packing = pack(whole).packing
        again = packing.unpack(*(rows[1] for rows in stacked([pack(whole)] * 2)))
        assert pack(again).packing is packing
    assert jax.tree.structure(again) == jax.tree.structure(whole)
    for ours, theirs in zip(*map(jax.tree.leaves, (again, whole)), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_bulky_array_goes_to_the_device_once():
    model = jaxcr.CJS("~ x")
    table = pd.DataFrame({"ch": "1101", "x": np.linspace(0, 1, BULKY + 1)})
    with jax.enable_x64(True):
        target = model._bind(jaxcr.read_histories(table)).offers.marginal
        first, second = (stacked([pack((target, step))])[2:] for step in (1, 2))
    assert first
    assert all(one is other for one, other in zip(first, second, strict=True))


BULKY_CALLS = """
from functools import partial
import numpy as np
from jaxcr.inference.batching import together
from jaxcr.inference.device import Program
from jaxcr.inference.hardware import CPU
from jaxcr.inference.transfers import BULKY

def cell(table, place):
    return table[place]

def task(k, size, float32):
    table = np.full(size, k + 1e-10)
    return (yield Program(cell, table, work=1, float32=float32), (7,))

for size in BULKY + 1, 20 * BULKY:  # Several go abreast, or one.
    for float32, kind in (False, np.float64), (True, np.float32):
        tasks = ((k, partial(task, k, size, float32)) for k in range(3))
        done = sorted(each for part in together(tasks, CPU) for each in part)
        assert [each.result for each in done] == [kind(k + 1e-10) for k in range(3)], done
"""


@pytest.mark.parametrize("devices", ["1", "2"])
@pytest.mark.long
def test_each_task_gets_its_own_bulky_array(devices):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": devices}
    subprocess.run([sys.executable, "-c", BULKY_CALLS], env=env, check=True)
