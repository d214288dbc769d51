"""A model's parameters in a form that others of its set share, so that one program serves them all.

Formulas differ in the names and the number of their coefficients, and each such difference would
need a compilation. Here all the fixed effects are one nameless vector of a standard length, whose
spare places are idle normals, and each design is padded with zeros.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int
from numpyro.distributions import constraints, transforms

from jaxcr.parameters.arrays import Array, bucket
from jaxcr.parameters.fixed_effects import LinearMap
from jaxcr.parameters.levels import Levelled
from jaxcr.parameters.rate_map import RateMap
from jaxcr.parameters.space import Declaration, FreeParameter, Space
from jaxcr.parameters.terms import Coefficients

_MERGED = "_fixed effects"
_SIZES, _STEP = (4, 8, 14), 8  # The last is the most that independent proposals are tried on.


class NormalsAndLogistics(dist.Distribution):
    """Independent, and each with its own centre and scale."""

    support = constraints.real_vector
    pytree_data_fields = ("centres", "scales", "is_logistic")

    def __init__(
        self,
        centres: Float[Array, " size"],
        scales: Float[Array, " size"],
        is_logistic: Bool[Array, " size"],
    ) -> None:
        self.centres, self.scales, self.is_logistic = centres, scales, is_logistic
        super().__init__((), centres.shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        z = (value - self.centres) / self.scales
        logistic, normal = -z - 2 * jax.nn.softplus(-z), -(z**2 + math.log(2 * math.pi)) / 2
        return jnp.sum(jnp.where(self.is_logistic, logistic, normal) - jnp.log(self.scales), -1)


class CommonForm(NamedTuple):
    space: Space
    rate_map: Any  # It gives the likelihood's rates, but not what users see.
    rates: list[str]  # Those whose coefficients are merged
    places: Int[np.ndarray, " size"]  # Where each number of the model's own position has gone


def common_form(space: Space, rate_map: RateMap) -> CommonForm | None:
    """None if no formula is of plain fixed effects alone, or if one is made from another's."""
    if any(type(own) is not Coefficients for own in rate_map.coefficients.values()):
        return None
    coupled = {name for coupling in space.couplings for name in coupling.names}
    priors = {x.name: rows for x in space.free if x.name not in coupled and (rows := _prior(x))}
    maps = {
        parameter.name: term
        for parameter in rate_map.parameters
        if not parameter.sums_to_one
        and (term := _plain(rate_map.coefficients[parameter.name]))
        and set(term.sources) <= priors.keys()
    }
    if not maps:
        return None
    merged = [x for term in maps.values() for x in space.free if x.name in term.sources]
    others = [x for x in space.free if x not in merged]
    own = [place for x in merged for place in space.indices_of([x.name])]
    rest = space.indices_of([x.name for x in others])
    total = next((size for size in _SIZES if size >= space.size), -(-space.size // _STEP) * _STEP)
    size, places = total - len(rest), np.zeros(space.size, int)
    places[own], places[rest] = np.arange(len(own)), size + np.arange(len(rest))

    rows = [row for x in merged for row in priors[x.name]] + [(0.0, 1.0, False)] * (size - len(own))
    prior = NormalsAndLogistics(*map(np.array, zip(*rows, strict=True)))
    guess, to_cells = np.zeros(size), np.eye(size)
    guess[: len(own)] = np.hstack([np.ravel(x.guess) for x in merged])
    to_cells[: len(own), : len(own)] = space.to_cells()[np.ix_(own, own)]
    declared = Declaration(_MERGED, guess, lambda **_: prior, to_cells=to_cells)
    free = FreeParameter(prior, transforms.IdentityTransform(), guess, _MERGED, declared)

    coefficients, bases = dict(rate_map.coefficients), dict(rate_map.bases)
    for name, term in maps.items():
        matrix, (cells, _, columns) = np.zeros((size, size)), bases[name].shape
        matrix[:columns, places[space.indices_of(term.sources)]] = term.matrix
        coefficients[name] = Coefficients(name, (LinearMap(matrix, (_MERGED,), "", ()),))
        padding = (0, bucket(cells, 16) - cells), (0, 0), (0, size - columns)
        bases[name] = np.pad(bases[name], padding)
    reported = {name: x for name, x in rate_map.reported.items() if name not in maps}
    return CommonForm(
        replace(space, free=(free, *others)),
        replace(rate_map, coefficients=coefficients, bases=bases, reported=reported),
        list(maps),
        places,
    )


def _plain(coefficients: Coefficients) -> LinearMap | None:
    first, *others = coefficients.maps
    return first if isinstance(first, LinearMap) and not (first.link or others) else None


def _prior(parameter: FreeParameter) -> list[tuple[float, float, bool]]:
    """For each of its numbers, a place of `NormalsAndLogistics`; none, for another prior."""
    prior, count = parameter.prior, np.size(parameter.guess)
    first, later = (prior.level, count - 1) if isinstance(prior, Levelled) else (prior, 0)
    is_free = isinstance(parameter.transform, transforms.IdentityTransform)
    if not (is_free and type(first) in (dist.Normal, dist.Logistic) and not first.batch_shape):
        return []
    own = float(first.loc), float(first.scale), isinstance(first, dist.Logistic)
    return [own] * (count - later) + [(0.0, float(prior.sd), False) for _ in range(later)]
