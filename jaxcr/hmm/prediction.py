"""An open model's rates and moves, at values of their variables."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from jaxcr.contracts.model import Response
from jaxcr.errors import ModelError
from jaxcr.hmm.binding import OpenBinding
from jaxcr.hmm.shares import matrices
from jaxcr.parameters.labels import new_column


def responses(joined: OpenBinding) -> list[Response]:
    """Each rate, and each move if psi has a formula for them."""
    layout, psi = joined.layout, joined.layout.grids.get("psi")
    found = [
        Response(layout.grids[name].predictor, name, partial(predicted, joined, name))
        for name in layout.settings.rates
    ]
    if psi is None or psi.moves is None:
        return found

    def of_move(ends: dict[str, str], draws: Mapping, new: pd.DataFrame) -> np.ndarray:
        return predicted(joined, "psi", draws, new.assign(**ends))

    for origin, to in zip(psi.moves.origins, psi.moves.destinations, strict=True):
        ends = {"from": layout.states[origin], "to": layout.states[to]}
        label = "psi from {from} to {to}".format(**ends)
        found.append(
            Response(psi.predictor, label, partial(of_move, ends), ("move", "state", "to"))
        )
    return found


def predicted(
    joined: OpenBinding, name: str, draws: Mapping[str, np.ndarray], new: pd.DataFrame
) -> np.ndarray:
    """(draws, rows)."""
    layout, predictors = joined.layout, joined.population.predictors
    count, grid = len(next(iter(draws.values()))), layout.grids[name]
    values = layout.as_modelled(predictors, {**layout.settings.fixed, **draws}, (count,))
    if name != "psi":
        return np.asarray(predictors.chance(name, grid.predictor.predicted(values, new, count), np))
    if grid.moves is None:
        raise ModelError("This psi has a matrix for each cell, and the summary shows them all.")
    moves, states = grid.moves, np.array(layout.states)
    origins, destinations = (new_column(new, own, layout.states) for own in ("from", "to"))
    each = zip(moves.labels, states[moves.origins], states[moves.destinations], strict=True)
    tables = (new.assign(move=move, state=origin, to=to) for move, origin, to in each)
    log_ratios = np.stack([grid.predictor.predicted(values, own, count) for own in tables], axis=-1)
    return np.asarray(matrices(log_ratios, moves.cells, np))[
        :, range(len(new)), origins, destinations
    ]
