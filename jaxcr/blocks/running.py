"""A user's sweep as `Blocks`, run by the runner that `fit` uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.flatten_util import ravel_pytree

from jaxcr.api.arguments import checked_schedule, checked_seed
from jaxcr.blocks.updates import Draw, Gibbs, Update, WalkUpdate
from jaxcr.contracts import blocks
from jaxcr.errors import ModelError, listed, warn
from jaxcr.inference import convergence
from jaxcr.inference.chains import Chains, Starts
from jaxcr.inference.hardware import requested, running_on
from jaxcr.parameters.arrays import Array, Values, pytree, static
from jaxcr.parameters.randomness import HostRandom, Random
from jaxcr.results import diagnostics
from jaxcr.results.report import entry, formatted
from jaxcr.samplers.base import Tuning
from jaxcr.samplers.gibbs import Sweep


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The result of `run`. Its attributes mean what those of a fit do.

    Example:
        >>> step = jaxcr.blocks.random_walk(lambda values: -values["x"] ** 2 / 2)
        >>> run = jaxcr.blocks.run(jaxcr.blocks.gibbs(x=step), {"x": 0.0}, seed=1)
        >>> run.draws
    """

    draws: xr.Dataset
    seed: int
    warnings: tuple[str, ...]
    _summary: pd.DataFrame
    _acceptance: pd.DataFrame

    def __repr__(self) -> str:
        warnings = (line for warning in self.warnings for line in ("", *entry("Warning", warning)))
        return "\n".join([formatted(self._summary).to_string(col_space=7), *warnings])

    def summary(self) -> pd.DataFrame:
        """As that of a fit.

        Returns:
            A row for each number in the blocks.

        Example:
            >>> step = jaxcr.blocks.random_walk(lambda values: -values["x"] ** 2 / 2)
            >>> run = jaxcr.blocks.run(jaxcr.blocks.gibbs(x=step), {"x": 0.0}, seed=1)
            >>> run.summary()
        """
        return self._summary.copy()

    def acceptance(self) -> pd.DataFrame:
        """For each chain, and each block that takes a random walk.

        Returns:
            The share of proposals that were accepted.

        Example:
            >>> step = jaxcr.blocks.random_walk(lambda values: -values["x"] ** 2 / 2)
            >>> run = jaxcr.blocks.run(jaxcr.blocks.gibbs(x=step), {"x": 0.0}, seed=1)
            >>> run.acceptance()
        """
        return self._acceptance.copy()

    def plot(self, kind: str = "posterior") -> Any:
        """A picture of the draws.

        Args:
            kind: "posterior", "trace" or "autocorrelation".

        Returns:
            A Matplotlib figure.

        Example:
            >>> step = jaxcr.blocks.random_walk(lambda values: -values["x"] ** 2 / 2)
            >>> run = jaxcr.blocks.run(jaxcr.blocks.gibbs(x=step), {"x": 0.0}, seed=1)
            >>> run.plot("trace")
        """
        from jaxcr.results.plots.diagnostics import chain_plots
        from jaxcr.results.plots.panels import Plots, chosen, plot_fit

        kinds: Plots = {"posterior": partial(plot_fit, self.draws, self.summary())}
        return chosen(kinds | chain_plots(self.draws, self.summary), kind)()


def run(
    sweep: Gibbs,
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    chains: int = 4,
    draws: int = 2000,
    warmup: int = 1000,
    seed: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> Run:
    """Run a sweep from `gibbs`, compiled, with its chains side by side and in float64.

    Args:
        sweep: What `gibbs` returns.
        chains, draws, warmup, seed, progress: As in `jaxcr.fit`.
        device: "cpu" or "gpu". By default the CPU, which suits small steps that come in turn.
        start: A value for each block. Given a list of such, the chains take them in turn; spread
            them out, so that R-hat can see a chain that is stuck.

    Returns:
        A `Run`.

    Example:
        >>> step = jaxcr.blocks.random_walk(lambda values: -values["x"] ** 2 / 2)
        >>> run = jaxcr.blocks.run(jaxcr.blocks.gibbs(x=step), {"x": 0.0}, seed=1)
    """
    if not isinstance(sweep, Gibbs):
        raise ModelError("The first argument is a sweep, such as blocks.gibbs(x=...).")
    seed = checked_seed(seed)
    schedule = checked_schedule(seed, chains, draws, warmup, progress=progress)
    with running_on(requested(device)):
        each = [
            _checked(sweep, point) for point in ([start] if isinstance(start, Mapping) else start)
        ]
        if len(set(map(_shapes, each))) != 1:
            raise ModelError("start= takes one or more dicts, whose values have the same shapes.")
        named = _Named(each, np.array(warmup), sweep)
        sampler = Sweep(named, named.warmup)
        starts = Starts(*map(np.asarray, named.starts(HostRandom(schedule.rng), len(each))))
        trace = Chains(sampler, starts, warmup, schedule, "gibbs").run(draws)
    values = {name: trace.values[name] for name, _ in sweep.updates}
    broken = [name for name, x in values.items() if not np.isfinite(x).all()]
    if broken:
        raise ModelError(
            f"Some draws of {listed(broken)} are not finite. A rejection sampler gives NaN where "
            "its envelope fails; otherwise, look for a parameter outside its range."
        )
    return _result(values, trace.stats, seed)


@pytree
class _Named(blocks.Blocks):
    """The walks tune their own scales, element by element."""

    given: list[Values]  # The starts.
    warmup: Array
    sweep: Gibbs = static()

    rule = ""

    @property
    def updates(self) -> Sequence[blocks.Update]:
        return [partial(self._update, *named) for named in self.sweep.updates]

    @property
    def aims(self) -> Mapping[str, float]:
        return dict.fromkeys(self._walks, 0.0)

    @property
    def work(self) -> int:
        return 16 * sum(np.size(x) for x in self.given[0].values())

    def starts(self, random: Random, count: int) -> tuple[Array, Array]:
        positions = np.array([ravel_pytree(value)[0] for value in self.given])
        return positions, positions[:, :0]

    def init(self, position: Array, rest: Array) -> blocks.BlocksState:
        values = self.values(position)
        tunings = {
            name: Tuning.start(jnp.full(jnp.shape(walk.log_density(values)), walk.scale))
            for name, walk in self._walks.items()
        }
        return blocks.BlocksState(position, rest, tunings)

    def values(self, position: Array) -> Values:
        return ravel_pytree(self.given[0])[1](jnp.asarray(position))

    def complete(self, random: Random, rest: Array) -> Values:
        return {}

    @property
    def _walks(self) -> dict[str, WalkUpdate]:
        return {
            name: update for name, update in self.sweep.updates if isinstance(update, WalkUpdate)
        }

    def _update(
        self, name: str, update: Update, key: Array, state: blocks.BlocksState
    ) -> blocks.BlocksState:
        values = self.values(state.position)
        if isinstance(update, WalkUpdate):
            tuning = state.hidden[name]
            new, accepted, aim = update(key, name, values, jnp.exp(tuning.log_scale))
            tunings = state.hidden | {name: tuning.update(accepted, aim, self.warmup)}
            state = state._replace(hidden=tunings).noting(name, accepted.mean(dtype=float))
        else:
            new = jnp.asarray(update(key, name, values), float)
        if new.shape != values[name].shape:
            raise ModelError(
                f"{name} starts with the shape {values[name].shape}, but is drawn with {new.shape}."
            )
        return state._replace(position=ravel_pytree(values | {name: new})[0])


def _checked(sweep: Gibbs, start: Any) -> Values:
    names = [name for name, _ in sweep.updates]
    if not isinstance(start, Mapping) or set(start) != set(names):
        raise ModelError(f"start= needs a value for each of {listed(names)}, and for nothing else.")
    values = {name: np.array(start[name], dtype=float) for name in names}
    for name, update in sweep.updates:
        if isinstance(update, Draw):
            continue
        found = np.asarray(update.log_density(jax.tree.map(jnp.asarray, values)))
        if found.shape not in ((), values[name].shape):
            raise ModelError(
                f"The log density for {name} has the shape {found.shape}. It must be one number, "
                f"or one for each element, {values[name].shape}."
            )
        if not np.isfinite(found).all():
            raise ModelError(f"The log density for {name} is not finite at the start.")
    return values


def _shapes(values: Values) -> tuple:
    return tuple(x.shape for x in values.values())


def _result(values: Values, stats: Values, seed: int) -> Run:
    dims = {
        k: ("chain", "draw", *(f"{k}_{i}" for i in range(x.ndim - 2))) for k, x in values.items()
    }
    draws = xr.Dataset({name: (dims[name], x) for name, x in values.items()})
    draws = draws.assign_coords({dim: np.arange(size) for dim, size in draws.sizes.items()})
    checks = diagnostics.convergence(draws, convergence.check(values))
    rows = {name: row | checks[name] for name, row in diagnostics.estimates(draws).items()}
    warnings = diagnostics.convergence_warnings(checks)
    warnings += [f"{name} never moved." for name, x in stats.items() if not x.any()]
    warn(warnings)
    rates = pd.DataFrame({k: x.mean(axis=1) for k, x in stats.items()}, draws.indexes["chain"])
    return Run(draws, seed, tuple(warnings), pd.DataFrame.from_dict(rows, orient="index"), rates)
