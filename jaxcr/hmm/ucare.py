"""U-CARE's tests of live recaptures (Pradel, Wintrebert and Gimenez 2003).

If survival, movement and capture depend only on the group, the occasion and the state, then what
becomes of an animal has nothing to do with its past. Test 3 sets the past against the future among
those caught together. Test 2, or M, sets those that were caught against those that were missed.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from jaxcr.contracts.assessment import ChiSquare, Tally
from jaxcr.data.histories.container import Histories, spells
from jaxcr.hmm.contingency import independence, mixture
from jaxcr.parameters.labels import as_labels, places_of

_MOST_CELLS = 100_000
_WITH_ONE_STATE = {"3G.SR": "3.SR", "3G.SM": "3.SM", "M.ITEC": "2.CT", "M.LTEC": "2.CL"}
_TITLES = {
    "WBWA": "memory (WBWA)",
    "3G.SR": "transience by state (3G.SR)",
    "M.ITEC": "trap dependence by state (M.ITEC)",
}
ADVICE = {
    _TITLES["WBWA"]: (
        "Animals have memory: where they go next depends on where they were before. Try a "
        "HiddenMarkov whose states are pairs of the last place and this one, and compare the two."
    ),
    _TITLES["3G.SR"]: "Try transient in the formula for phi, or age with initial_age=.",
    _TITLES["M.ITEC"]: "Try B in the formula for p. Memory, if it is flagged too, can cause this.",
}

Captures = Int[np.ndarray, "sets occasions states 1+states occasions states"]
"""By where an animal was last caught, if at all; and by when and where it is next caught. Those
that never are have the first occasion and state."""


def tally(groups: Sequence[str], data: Histories) -> dict[str, Tally]:
    """For a model that has these groups, or none."""
    occasions, states = len(data.occasions), len(data.states)
    shape = len(groups) or 1, occasions, states, 1 + states, occasions, states
    if math.prod(shape) > _MOST_CELLS:
        return {}
    rows, starts, origins, ends, destinations = spells(data.histories, data.removed)
    group = places_of(as_labels(data.covariates["group"]), list(groups))[rows] if groups else 0
    before = np.where(np.diff(rows, prepend=-1) == 0, 1 + np.roll(origins, 1), 0)
    again, counts = destinations >= 0, np.zeros(shape, np.int32)
    at: tuple = group, starts, origins, before, ends * again, destinations * again
    np.add.at(counts, at, data.counts[rows] * (again | ~data.removed[rows]))
    return {"U-CARE": Tally(counts, "releases", tests=_tests)}


def _tests(counts: np.ndarray) -> dict[str, ChiSquare]:
    """Each is a sum over the groups, the occasions and the states."""
    names = ["3G.SR", "WBWA", "3G.SM", "M.ITEC", "M.LTEC"]
    figures, freedom = {k: np.zeros(len(counts)) for k in names}, dict.fromkeys(names, 0)
    for of_group in counts.swapaxes(0, 1):
        for name, test in (*_among_the_caught(of_group), *_against_the_missed(of_group)):
            figures[name] += test.figures
            freedom[name] += test.freedom
    if counts.shape[-1] == 1:
        return {title: ChiSquare(figures[k], freedom[k]) for k, title in _WITH_ONE_STATE.items()}
    return {k: ChiSquare(figures[k], freedom[k], _TITLES.get(k, "")) for k in names}


def _among_the_caught(counts: Captures) -> Iterator[tuple[str, ChiSquare]]:
    def new_and_old(table: np.ndarray) -> np.ndarray:
        return np.stack([table[:, 0], table[:, 1:].sum(axis=1)], axis=1)

    for now in range(1, counts.shape[1] - 1):
        for here in counts[:, now].swapaxes(0, 1):
            again = here[:, :, now + 1 :]
            whether = np.stack([again.sum(axis=(2, 3)), here[:, :, 0, 0]], axis=-1)
            yield "3G.SR", independence(new_and_old(whether))
            yield "WBWA", independence(again[:, 1:].sum(axis=2))
            yield "3G.SM", independence(new_and_old(again.reshape(*again.shape[:2], -1)))
            yield "3G.SM", independence(whether[:, 1:])
            for when in np.moveaxis(again[:, 1:], -1, 0):
                yield "3G.SM", independence(when)


def _against_the_missed(counts: Captures) -> Iterator[tuple[str, ChiSquare]]:
    m_array, occasions = counts.sum(axis=3), counts.shape[1]
    for now in range(1, occasions - 2):
        rows = np.hstack([m_array[:, :now].sum(axis=1), m_array[:, now]])
        later = rows[:, :, now + 2 :]
        yield "M.ITEC", mixture(np.dstack([rows[:, :, now + 1], later.sum(axis=2)]))
        if later.shape[2] > 1:
            yield "M.LTEC", mixture(later.reshape(*later.shape[:2], -1))
