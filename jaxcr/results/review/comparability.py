"""Whether fits can be compared at all, and what each lacks to stand on the others' footing."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Assessment, CovariateModel
from jaxcr.errors import ModelError, listed
from jaxcr.parameters.priors import write_prior
from jaxcr.results.posterior import Posterior


class Entrant(NamedTuple):
    fit: Posterior
    offers: Offers
    assessment: Assessment

    @property
    def counted(self) -> Any:
        """What N counts."""
        return self.assessment.counted, self.fit.model._meanings().get("N")


Entrants = Mapping[Any, Entrant]


def check_data(entrants: Entrants) -> None:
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


def check_priors(entrants: Entrants) -> None:
    """An improper prior has an arbitrary constant, which cancels only if all share it."""
    for (a, first), (b, second) in combinations(entrants.items(), 2):
        one = _improper(first)
        other = _improper(second)
        if one != other:
            raise ModelError(
                f"The improper priors do not cancel: {a!r} has {listed(one) or 'none'}, and {b!r} "
                f"has {listed(other) or 'none'}. Give the same to both, or proper ones such as "
                "N=DiscreteUniform(1, 5000)."
            )
        if any("flat" in words for words in one) and first.counted != second.counted:
            raise ModelError(
                f"N counts different areas in {a!r} and {b!r}, so their improper flat priors do "
                "not cancel. Give both one habitat and buffer, or use the prior 1/N."
            )


def lacking(entrants: Entrants) -> dict[Any, list[CovariateModel]]:
    """For each model, the covariates that only others describe.

    It can borrow such a description, as long as that is independent of any that it has.
    """
    found = [
        (name, described)
        for name, entrant in entrants.items()
        for described in entrant.assessment.described
    ]
    for (a, one), (b, other) in combinations(found, 2):
        _check_pair(a, one, b, other)
    distinct = {frozenset(described.kinds): described for _, described in reversed(found)}
    lacks = {}
    for name, entrant in entrants.items():
        has = {frozenset(described.kinds) for described in entrant.assessment.described}
        lacks[name] = [described for names, described in distinct.items() if names not in has]
        for described in lacks[name]:
            _check_loan(name, [x for _, x in found if set(x.kinds) == set(described.kinds)])
    return lacks


def linked(entrants: Entrants) -> dict[Any, CovariateModel]:
    """The covariates of each model that lets them go together; of none, if all do so alike.

    Such a model would otherwise win for knowing that adults are heavy, whatever it says of capture.
    """
    found = {name: entrant.assessment.together for name, entrant in entrants.items()}
    forms = [together and together.form for together in found.values()]
    if all(form == forms[0] for form in forms):
        return {}
    return {name: together for name, together in found.items() if together}


def _check_pair(a: Any, one: CovariateModel, b: Any, other: CovariateModel) -> None:
    shared = one.kinds.keys() & other.kinds.keys()
    extra = one.kinds.keys() ^ other.kinds.keys()
    if shared and extra:
        raise ModelError(
            f"Only one of {a!r} and {b!r} describes {listed(sorted(extra))} jointly with "
            f"{listed(sorted(shared))}, so their likelihoods are of different data. Put the same "
            "covariates in both formulas, and fix a coefficient at 0 to leave its term out."
        )
    for name in shared:
        if (one.kinds[name] == "categorical") != (other.kinds[name] == "categorical"):
            raise ModelError(
                f"{name} is a label in one of {a!r} and {b!r} and a measurement in the other, and "
                "a probability cannot be compared with a density."
            )
        if not np.allclose(one.columns[name], other.columns[name], 1e-9, 0, equal_nan=True):
            raise ModelError(f"{a!r} and {b!r} were fitted to different data: {name} differs.")


def _check_loan(name: Any, versions: list[CovariateModel]) -> None:
    if any(version.form != versions[0].form for version in versions):
        raise ModelError(
            f"Other models describe {listed(versions[0].kinds)} and {name!r} does not, and they "
            "disagree on the distribution or its priors that it should borrow. Make them agree, or "
            "give it the covariate too, with its coefficient fixed at 0."
        )


def _improper(entrant: Entrant) -> list[str]:
    priors, marginal = entrant.fit.priors, entrant.offers.marginal
    groups = len(entrant.fit._groups) or 1
    total = "N" if groups == 1 else f"each of {groups} N"
    kinds = (priors.get(name) for name in ("N", "N_group"))
    free = marginal.space.free if marginal else ()
    return [
        *(f"{kind} on {total}" for kind in kinds if kind in ("1/N", "flat")),
        *sorted(f"{write_prior(p.prior)} on {p.name}" for p in free if not p.is_proper),
    ]
