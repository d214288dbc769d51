"""Fit a model, and let the data settle the defaults that it leaves open.

A binding may call for a revision at once, as for a column of site codes, or only when the draws
are in, as for a buffer that proves too narrow. The fit keeps the model with those written out.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from jaxcr.api.sampling import run_chains
from jaxcr.contracts.model import Bound, Model, Revision
from jaxcr.errors import DataError
from jaxcr.inference.chains import Schedule, flat
from jaxcr.inference.choice import is_general
from jaxcr.inference.method import Method
from jaxcr.results.posterior import Posterior
from jaxcr.results.review.summarising import on_assumptions, provenance_of, summarise

_MOST_REFITS = 3  # A buffer that is still too narrow then has a curve with no end, and a warning.


class Binding(NamedTuple):
    given: Model  # As the user wrote it.
    model: Model
    bound: Bound
    revisions: tuple[Revision, ...] = ()
    as_written: bool = False  # Whether nothing may be revised.


def settle(model: Model, data: Any, method: str | Method, as_written: bool = False) -> Binding:
    bound = model._bind(data)
    if bound.refusal:
        raise DataError(bound.refusal)
    return _before_fitting(Binding(model, model, bound, (), as_written), data, method)


def sample_settled(
    settled: Binding,
    data: Any,
    method: str | Method,
    schedule: Schedule,
    seed: int,
    provenance: Mapping[str, Any],
) -> Posterior:
    """Run the chains, and again if their draws call for a revision."""
    for refits in range(_MOST_REFITS + 1):
        bound = settled.bound
        outcome = run_chains(bound, method, schedule)
        verdict = on_assumptions(bound, outcome)
        called_for = [bound.revised_by({name: flat(x) for name, x in outcome.values.items()})]
        called_for += [bound.empirical.revision] if bound.empirical and verdict.warnings else []
        revision = _first_allowed(called_for, settled, method)
        if revision is None or refits == _MOST_REFITS:
            break
        settled = _before_fitting(_revised(settled, revision, data), data, method)
    provenance = {**provenance_of(bound, method, schedule), **provenance}
    if reasons := {
        own.unless_given or own.reason: own.reason for own in settled.revisions if own.reason
    }:
        is_redefined = not all(own.keeps_meanings for own in settled.revisions)
        provenance |= {"settled": list(reasons.values()), "redefined": is_redefined}
    return summarise(settled.model, data, seed, bound, outcome, provenance, verdict)


def _before_fitting(settled: Binding, data: Any, method: str | Method) -> Binding:
    while revision := _first_allowed(settled.bound.revisions, settled, method):
        settled = _revised(settled, revision, data)
    return settled


def _first_allowed(
    revisions: Iterable[Revision | None], settled: Binding, method: str | Method
) -> Revision | None:
    for revision in filter(None, () if settled.as_written else revisions):
        is_open = not (revision.unless_given and getattr(settled.given, revision.unless_given))
        if is_open and (revision.for_any_method or is_general(method)):
            return revision
    return None


def _revised(settled: Binding, revision: Revision, data: Any) -> Binding:
    model = replace(settled.model, **revision.arguments)
    revisions = *settled.revisions, revision
    return settled._replace(model=model, bound=model._bind(data), revisions=revisions)
