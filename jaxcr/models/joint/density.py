"""The density of a joint model: one prior, and the product of its parts' likelihoods."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.population import finite_or_impossible
from jaxcr.inference.density import Pointwise, values_at
from jaxcr.models.joint.pooling import prefixed, unprefixed
from jaxcr.models.joint.tables import Lent
from jaxcr.parameters.abundance import LOG_P_SEEN
from jaxcr.parameters.arrays import Array, Values, hosted, pytree, static
from jaxcr.parameters.randomness import Random
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.space import Space

_UNUSED = np.zeros(1)  # A position, for a part whose values are given


def shift_of(rate: str) -> str:
    """The name of a part's difference from the others over a rate, where a check allows one."""
    return f"conflict over {rate}"


@pytree
class Supplied(Space):
    """A part's parameters, when the joint model has set them. They have had their prior."""

    known: Values | None = None

    def constrain(self, position: Array) -> tuple[Values, Array]:
        return dict(self.known or {}), jnp.zeros(())


class Names(NamedTuple):
    """Between one part's names and the joint model's."""

    key: str
    kept: frozenset[str]  # Those that take no prefix
    pooled: frozenset[str]  # Those that the joint model's own rates replace

    def __call__(self, own: str) -> str:
        return own if own in self.kept else prefixed(self.key, own)

    def joint(self, own: Mapping[str, Any]) -> dict[str, Any]:
        return {self(name): x for name, x in own.items() if name not in (*self.pooled, LOG_P_SEEN)}

    def own(self, joint: Values) -> Values:
        names = {name: name if name in self.kept else unprefixed(self.key, name) for name in joint}
        return {own: joint[name] for name, own in names.items() if own}


@pytree
class Part:
    target: Any  # A `Marginal`
    lent: tuple[Lent, ...]
    raising: Values  # For each rate in which it may differ, what raises all its cells by 1
    naming: Names = static()
    # From the joint model's draws, its own positions
    positions: Callable[[Values], np.ndarray] = hosted()

    def given(self, values: Values, vectors: Values) -> Values:
        """All that its likelihood needs, from the joint model's values and coefficients."""
        own = self.naming.own(values)
        shifts = {rate: own[shift_of(rate)] * x for rate, x in self.raising.items()}
        return own | {lent.key: lent(vectors, shifts.get(lent.rate, 0.0)) for lent in self.lent}

    def at(self, given: Values) -> Marginal:
        """Its target, with these values at every position."""

        def is_space(node: object) -> bool:
            return isinstance(node, Space)

        def replaced(node: Any) -> Any:
            return Supplied(node.free, node.fixed, (), given) if is_space(node) else node

        return jax.tree.map(replaced, self.target, is_leaf=is_space)


@pytree
class Multiplied:
    """A `Marginal` and a `Likelihood`. Its summary is the parts', end to end."""

    space: Space
    rate_map: RateMap  # Of the pooled rates
    parts: tuple[Part, ...]

    @property
    def work(self) -> int:
        return sum(part.target.work for part in self.parts)

    @property
    def rule(self) -> str:
        return "; ".join(
            f"for {x.naming.key}, {x.target.rule}" for x in self.parts if x.target.rule
        )

    @property
    def tolerance(self) -> float:
        return min((x.target.tolerance for x in self.parts if x.target.rule), default=0.005)

    @property
    def log_omitted(self) -> float:
        return sum(part.target.log_omitted for part in self.parts)

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        values, log_prior = self.space.constrain(position)
        each = (part.at(given).evaluate(_UNUSED) for part, given in self._each(values))
        log_densities, summaries = zip(*each, strict=True)
        return finite_or_impossible(log_prior + sum(log_densities)), jnp.concatenate(summaries)

    def log_likelihood(self, values: Values) -> Array:
        each = [part.target.log_likelihood(given) for part, given in self._each(values)]
        return jnp.stack(each).sum()

    def values(self, position: Array) -> Values:
        values = self.space.constrain(position)[0]
        resolved = self.rate_map.resolve(values)._replace(values={})
        shown = self.rate_map.shown(resolved, self.space.fixed)
        for part, given in self._each(values):
            shown |= part.naming.joint(part.at(given).values(_UNUSED))
        return shown | {name: x for name, x in values.items() if shift_of("") in name}

    def complete(self, random: Random, summary: Array) -> Values:
        drawn: Values = {}
        for part, (own,) in self._split(summary):
            drawn |= part.naming.joint(part.target.complete(random, own))
        return drawn

    def focused(self, positions: np.ndarray) -> "Multiplied":
        return self._with(lambda target, own: target.focused(own), positions) or self

    def refined(self, positions: np.ndarray | None = None) -> "Multiplied | None":
        return self._with(lambda target, own: target.refined(own), positions)

    def discrepancy(self, errors: Array, summary: Array, finer_summary: Array) -> float:
        each = (
            part.target.discrepancy(errors, *x) for part, x in self._split(summary, finer_summary)
        )
        return max([float(errors.std()), *each])

    def _each(self, values: Values) -> Iterator[tuple[Part, Values]]:
        vectors = self.rate_map.vectors(values)
        return ((part, part.given(values, vectors)) for part in self.parts)

    def _split(self, *summaries: Array) -> list[tuple[Part, list[Array]]]:
        """For the parts that have one."""
        spans = zip(self.parts, pairwise(self._ends), strict=True) if summaries[0].size else ()
        return [(part, [x[..., a:b] for x in summaries]) for part, (a, b) in spans if a < b]

    @cached_property
    def _ends(self) -> list[int]:
        def summaries(position: Array) -> list[Array]:
            values = self.space.constrain(position)[0]
            return [part.at(given).evaluate(_UNUSED)[1] for part, given in self._each(values)]

        return [
            0,
            *accumulate(x.size for x in jax.eval_shape(summaries, np.zeros(self.space.size))),
        ]

    def _with(
        self, change: Callable[[Marginal, Any], Marginal | None], positions: np.ndarray | None
    ) -> "Multiplied | None":
        """With each rule of integration changed to suit these positions; None if none is."""
        if not self.rule:
            return None
        draws = (
            None
            if positions is None
            else Pointwise(values_at, self)(positions[:: len(positions) // 64 + 1])
        )
        targets = [
            (change(x.target, draws and x.positions(draws)) if x.target.rule else None) or x.target
            for x in self.parts
        ]
        if all(new is part.target for new, part in zip(targets, self.parts, strict=True)):
            return None
        return replace(
            self,
            parts=tuple(replace(x, target=new) for new, x in zip(targets, self.parts, strict=True)),
        )


@pytree
class ByRecord(Multiplied):
    """Of the parts' `Itemised` targets. Each record's density is given that it was seen."""

    rows: tuple[Int[Array, "2 rows"], ...]  # Each part's `record_index` and `groups`
    log_jacobians: Float[Array, " rows"]
    functions: tuple[Callable[[Any, Values], Array], ...] = static()

    def evaluate(self, position: Array) -> tuple[Array, Array]:
        return super().evaluate(position)[0], jnp.zeros(0)

    def log_records(self, values: Values) -> Array:
        found = []
        for (part, given), function, (index, groups) in zip(
            self._each(values), self.functions, self.rows, strict=True
        ):
            log_seen = part.at(given).evaluate(_UNUSED)[1]
            found.append(
                function(part.target, given)[index] - (log_seen[groups] if log_seen.size else 0)
            )
        return jnp.concatenate(found) + self.log_jacobians
