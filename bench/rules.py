"""Each integration rule's error against its cost, for the chance of being seen."""

import time

import jax
import numpy as np

import jaxcr
from bench import measure
from bench.cases import WALKS_TRUTH
from jaxcr.contracts.population import log_chance_seen
from jaxcr.inference.mcwm import sampled
from jaxcr.integration import gauss_hermite

_ONE = {"N": 2000, "p_Intercept": -3.3, "p_a": 1.0, "a_mean": 0, "a_sd": 1}
# By dimension: the formula, the truth, the occasions and Gauss-Hermite's order on each axis.
PROBLEMS = {
    1: ("~ a", _ONE, 5, (8, 32)),
    5: ("~ a", _ONE | {"a_step_sd": 0.3}, 5, (3, 5)),
    16: ("~ a + c", WALKS_TRUTH, 8, (2,)),
}
RULES = ("iid", "antithetic", "stratified", "sobol", "importance")
SIZES = (64, 1024, 16384)
_REPLICATES = 64


def rules() -> None:
    rows = [row for dimensions in PROBLEMS for row in measure.isolated(_rows, dimensions)]
    header = ["Dimensions", "Rule", "K: error (microseconds)", *[""] * (len(SIZES) - 1)]
    measure.show("Root mean square error of log p*, and the time for one estimate", header, rows)


def _rows(dimensions: int) -> list[list[str]]:
    jax.config.update("jax_enable_x64", True)
    formula, truth, occasions, orders = PROBLEMS[dimensions]
    data = jaxcr.simulate(jaxcr.Closed(formula), truth, occasions=occasions, seed=0)
    fixed = {f"{name}_drift": 0 for name in "ac" if f"{name}_step_sd" in truth} | truth
    population = jaxcr.Closed(formula, fixed=fixed)._bind(data).offers.population
    values, rng = population.space.fixed, np.random.default_rng(0)

    def random(rule: str, size: int) -> tuple[np.ndarray, float]:
        unseen = sampled(population, rule, size, np.zeros(1), rng).unseen
        keys = jax.random.split(jax.random.key(0), _REPLICATES)
        return _timed(
            lambda key: estimate(unseen.nodes(jax.random.uniform(key, unseen.needs))), keys
        )

    def product(order: int) -> str:
        nodes = gauss_hermite(order, dimensions)
        scales = np.ones(_REPLICATES)  # An input, or the whole sum would be a constant.
        found = _timed(lambda one: estimate(nodes._replace(variates=one * nodes.variates)), scales)
        return cell(nodes.weights.size, *found)

    def estimate(nodes: tuple) -> jax.Array:
        return log_chance_seen(population, values, nodes)[0]

    def cell(size: int, estimates: np.ndarray, seconds: float) -> str:
        error = np.sqrt(np.mean((estimates - exact) ** 2))
        return f"{size:,}: {error:.0e} ({seconds * 1e6:,.0f})"

    exact = random("importance", 2**17)[0].mean()
    distinct = [rule for rule in RULES if dimensions == 1 or rule != "stratified"]
    rows = {rule: [cell(size, *random(rule, size)) for size in SIZES] for rule in distinct}
    rows["Gauss-Hermite"] = [*map(product, orders), *[""] * (len(SIZES) - len(orders))]
    return [[str(dimensions), rule, *cells] for rule, cells in rows.items()]


def _timed(function, inputs) -> tuple[np.ndarray, float]:
    program = jax.jit(lambda inputs: jax.lax.map(function, inputs, batch_size=4))
    program(inputs).block_until_ready()
    start = time.perf_counter()
    estimates = np.asarray(program(inputs))
    return estimates, (time.perf_counter() - start) / len(inputs)
