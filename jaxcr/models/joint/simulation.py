"""Simulate each part of a joint model by its own simulator, at the rates that they share."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxcr.contracts.model import Simulator, StudyDesign, Truth
from jaxcr.data.together import Together
from jaxcr.models.joint.pooling import Planned, Pool, within
from jaxcr.parameters.arrays import Values


def simulator(
    planned: Planned,
    truth: Truth,
    own_truths: Mapping[str, Truth],
    designs: Mapping[str, StudyDesign],
) -> Simulator:
    """The random effects of a pooled rate are drawn once for all the parts of a study."""
    layout = planned.pool.layout
    true = {**layout.settings.fixed, **{k: x for k, x in truth.items() if planned.pool.has(k)}}
    predictors = tuple(replace(x, given={*x.given, *true}) for x in layout.given)
    layout = replace(
        layout, settings=layout.settings.changed(priors={}, fixed=true), given=predictors
    )
    values = layout.true_values()[0]

    def of_each_part(values: Values) -> Callable[[np.random.Generator], Together]:
        vectors, each = {x.name: x.vector(values) for x in predictors}, {}
        for key, model in planned.models.items():
            unpooled = partial(_unpooled, planned.pool, key)
            own = unpooled(own_truths[key]) | _lent(planned, key, vectors)
            with within(key):
                each[key] = replace(model, priors={}, fixed=unpooled(model.fixed))._simulator(
                    own, designs[key]
                )
        return partial(_simulate, each)

    drawn = layout.with_effects(values, np.random.default_rng(0))
    first = of_each_part(drawn)
    if drawn.keys() == values.keys():
        return first
    return lambda rng: of_each_part(layout.with_effects(values, rng))(rng)


def _unpooled(pool: Pool, key: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """A single cell stays, since it is no part of its formula."""
    return {name: x for name, x in values.items() if "[" in name or not pool.has(name, key)}


def _lent(planned: Planned, key: str, vectors: Values) -> Values:
    """As a truth for one part: its coefficients, or a population's rates by year."""
    found: Values = {}
    for lent in planned.pool.lent[key]:
        if lent.link:
            found[lent.key] = lent(vectors, xp=np)
        else:
            predictor = planned.layouts[key].predictors[planned.pool.owners[lent.rate][key]]
            found |= predictor.declare(predictor.unscaled, (), ())[1].by_term(lent(vectors, xp=np))
    return found


def _simulate(each: Mapping[str, Simulator], rng: np.random.Generator) -> Together:
    return Together({key: simulate(rng) for key, simulate in each.items()})
