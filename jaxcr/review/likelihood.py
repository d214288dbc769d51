"""Each animal's log likelihood, given that it was seen.

Under the prior 1/N the posterior is the prior times the product of these, so one can be left out.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.marginal import Marginal
from jaxcr.design.arrays import Array, Values, pad
from jaxcr.errors import ModelError
from jaxcr.results.posterior import Posterior
from jaxcr.run.accuracy import settle
from jaxcr.run.chains import flat
from jaxcr.run.device import Program, batch_size

_MOST_CELLS = 2**28


def log_likelihood(fit: Posterior, most: int, assessment: Assessment | None = None) -> xr.DataArray:
    assessment = assessment or fit.model._assess(fit.data)
    itemised = assessment.itemised
    if itemised is None:
        raise ModelError(
            f"Under {type(fit.model).__name__} the animals' records are not independent, so none "
            "has a likelihood of its own, and none can be left out."
        )
    chains, length, animals = fit.draws.sizes["chain"], fit.draws.sizes["draw"], itemised.animals
    if chains * min(most, length) * len(animals) > _MOST_CELLS:
        most = _MOST_CELLS // chains // len(animals)
        raise ModelError(f"With {len(animals):,} rows, at most {most:,} draws a chain fit.")
    kept = fit.draws.isel(draw=np.linspace(0, length - 1, min(most, length)).astype(int))
    draws = {str(name): flat(x.values).astype(float) for name, x in kept.data_vars.items()}
    points = itemised.target.space.positions(draws | itemised.sources(draws))
    target = settle(itemised.target, points).target
    records, log_p = by_row(target, itemised.log_records, points)
    found = records[:, itemised.places] + sum(own.log_jacobians for own in assessment.described)
    found -= log_p[:, itemised.groups] if log_p.size else 0
    coords = {"chain": kept["chain"], "draw": kept["draw"], "row": animals.index.to_numpy()}
    array = xr.DataArray(found.reshape(chains, -1, len(animals)), coords, name="log_likelihood")
    return array.assign_coords(animals=("row", animals.to_numpy()))


def by_row(
    target: Marginal, log_records: Callable[[Any, Values], Array], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The records' log densities and the summary at each point."""
    size = batch_size(target.work, 256)
    program = Program(_by_row, target, log_records, work=size * target.work)
    parts = [program(pad(points[at:][:size], size)) for at in range(0, len(points), size)]
    records, summaries = (np.concatenate(own)[: len(points)] for own in zip(*parts, strict=True))
    return records, summaries


def _by_row(target: Marginal, log_records: Callable, points: Array) -> tuple[Array, Array]:
    def one(position: Array) -> tuple[Array, Array]:
        values = target.space.constrain(position)[0]
        return log_records(target, values), target.evaluate(position)[1]

    return jax.vmap(one)(points)
