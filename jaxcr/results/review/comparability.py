"""Whether models can be compared at all, and what must be left out to put them on one footing."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxcr.contracts.assessment import Assessment, CovariateModel
from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.model import Bound, Model
from jaxcr.errors import ModelError, listed
from jaxcr.parameters.priors import write_prior


class Entrant(NamedTuple):
    model: Model
    bound: Bound
    assessment: Assessment
    marginal: Marginal | None  # Of the likelihood that is compared
    deducted: tuple[CovariateModel, ...] = ()  # Factors of that, which are no part of its score

    @classmethod
    def of(cls, model: Model, bound: Bound, data: Any) -> "Entrant":
        return cls(model, bound, model._assess(data), bound.offers.marginal)

    def meaning(self, name: str) -> tuple:
        """Equal in two models only if this name in their draws means the same."""
        area = self.model._meanings().get("N") if name.startswith("N") else None
        return self.assessment.meanings.get(name), area


Entrants = Mapping[Any, Entrant]


def on_one_footing(entrants: Entrants) -> tuple[dict[Any, Entrant], list[str]]:
    """With notes of what was done.

    A model may explain more than the others do: the covariates, or what was recorded at marking. It
    would then win or lose by that, so it is scored given those.
    """
    found, notes = dict(entrants), []
    if len({entrant.assessment.subject for entrant in found.values()}) > 1:
        more = {k: x.assessment.conditioned for k, x in found.items() if x.assessment.conditioned}
        for name, (subject, itemised) in more.items():
            assessment = replace(found[name].assessment, subject=subject, itemised=itemised)
            found[name] = found[name]._replace(assessment=assessment, marginal=itemised.target)
        notes.append(f"What was recorded at marking is no part of the score of {_names(more)}.")
    _check_data(found)
    parts = {
        name: (x.assessment.together,) if x.assessment.together else x.assessment.described
        for name, x in found.items()
    }
    forms = [[part.form for part in own] for own in parts.values()]
    if any(form != forms[0] for form in forms):
        found = {name: entrant._replace(deducted=parts[name]) for name, entrant in found.items()}
        columns = dict.fromkeys(k for own in parts.values() for part in own for k in part.kinds)
        notes.append(f"The distribution of {listed(columns)} is no part of any model's score.")
    return found, notes


def _check_data(entrants: Entrants) -> None:
    for (a, first), (b, second) in combinations(entrants.items(), 2):
        one, other = first.assessment, second.assessment
        if one.subject != other.subject:
            raise ModelError(
                f"{a!r} is a model of {one.subject}, but {b!r} is one of {other.subject}. "
                "Likelihoods of different things cannot be compared."
            )
        if not all(map(np.array_equal, one.records, other.records)):
            raise ModelError(
                f"{a!r} and {b!r} were fitted to different data, or to the same in another order. "
                "Fit every model to one data object."
            )
        ours, theirs = map(_measurements, (one, other))
        for name in ours.keys() & theirs.keys():
            if not np.allclose(ours[name], theirs[name], 1e-9, 0, equal_nan=True):
                raise ModelError(f"{a!r} and {b!r} were fitted to different data: {name} differs.")


def _measurements(assessment: Assessment) -> dict[str, np.ndarray]:
    return {
        name: values
        for part in assessment.described
        for name, values in part.columns.items()
        if part.kinds[name] != "categorical"
    }


def check_priors(entrants: Entrants) -> None:
    """An improper prior has an arbitrary constant, which cancels only if all share it."""
    for (a, first), (b, second) in combinations(entrants.items(), 2):
        one, other = _improper(first), _improper(second)
        if one != other:
            raise ModelError(
                f"The improper priors do not cancel: {a!r} has {listed(one) or 'none'}, and {b!r} "
                f"has {listed(other) or 'none'}. Give the same to both, or proper ones such as "
                "N=DiscreteUniform(1, 5000)."
            )
        if any("flat" in words for words in one) and first.meaning("N") != second.meaning("N"):
            raise ModelError(
                f"N counts different areas in {a!r} and {b!r}, so their improper flat priors do "
                "not cancel. Give both one habitat and buffer, or use the prior 1/N."
            )


def _improper(entrant: Entrant) -> list[str]:
    bound, marginal = entrant.bound, entrant.marginal
    groups = len(bound.coords["group"]) if "N_group" in bound.priors else 1
    total = "N" if groups == 1 else f"each of {groups} N"
    kinds = (bound.priors.get(name) for name in ("N", "N_group"))
    free = marginal.space.free if marginal else ()
    return [
        *(f"{kind} on {total}" for kind in kinds if kind in ("1/N", "flat")),
        *sorted(f"{write_prior(p.prior)} on {p.name}" for p in free if not p.is_proper),
    ]


def _names(models: Mapping) -> str:
    return listed(map(repr, models))
