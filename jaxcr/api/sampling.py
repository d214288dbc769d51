"""Fit a model, and let the data settle the defaults that it leaves open.

A binding may call for a revision at once, as for a column of site codes, or only when the draws
are in, as for a buffer that proves too narrow. The fit keeps the model with those written out.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcr.contracts import Offers, offered
from jaxcr.contracts.model import Bound, Model, Revision
from jaxcr.errors import DataError, ModelError
from jaxcr.inference.chains import Ends, Schedule, flat
from jaxcr.inference.choice import is_general, read_method, set_up
from jaxcr.inference.device import Calls, alone
from jaxcr.inference.dispersion import check_dispersible, tempered, widened
from jaxcr.inference.method import Derive, Method, Outcome, sample
from jaxcr.inference.precision import float32_fault
from jaxcr.inference.progress import Progress
from jaxcr.inference.sharing import Unnamed, named, shared
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.randomness import HostRandom
from jaxcr.results.posterior import Posterior
from jaxcr.results.review.summarising import Reviewed, on_assumptions, provenance_of, summarise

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
) -> Calls[Reviewed]:
    """Run the chains, and again if their draws call for a revision."""
    for refits in range(_MOST_REFITS + 1):
        bound = settled.bound
        outcome = yield from _run_chains(bound, method, schedule)
        verdict = yield from on_assumptions(bound, outcome, schedule.is_stacked)
        called_for = [bound.revised_by({name: flat(x) for name, x in outcome.values.items()})]
        called_for += [bound.empirical.revision] if bound.empirical and verdict.warnings else []
        revision = _first_allowed(called_for, settled, method)
        if revision is None or refits == _MOST_REFITS:
            break
        settled = _before_fitting(_revised(settled, revision, data), data, method)
    provenance = {**provenance_of(bound, method, schedule), **provenance}
    if reasons := {
        revision.unless_given or revision.reason: revision.reason
        for revision in settled.revisions
        if revision.reason
    }:
        is_redefined = not all(revision.keeps_meanings for revision in settled.revisions)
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
        is_open = not (revision.unless_given and settled.given._is_set(revision.unless_given))
        if is_open and (revision.for_any_method or is_general(method)):
            return revision
    return None


def _revised(settled: Binding, revision: Revision, data: Any) -> Binding:
    model = replace(settled.model, **revision.arguments)
    revisions = *settled.revisions, revision
    return settled._replace(model=model, bound=model._bind(data), revisions=revisions)


def _run_chains(bound: Bound, method: str | Method, schedule: Schedule) -> Calls[Outcome]:
    """Choose and tune a sampler, and run it until its review is content."""
    schedule, fault = _precise_enough(bound, schedule)
    own, offers, derive = bound.offers.marginal, bound.offers, _derive(bound, schedule)
    form = shared(own) if own is not None and schedule.is_of_a_set else None
    if form is not None and form.target is not own:
        offers, plain = Offers(Unnamed(form.target)), derive

        def derive(sampled: Values) -> Values:
            return plain(named(offered(own), form.places, sampled))

    setup = yield from set_up(method, _dispersed(bound, offers, method, schedule), schedule)
    outcome = yield from sample(setup, schedule, derive)
    if form is not None and form.target is not own:
        trace, last = outcome.trace, outcome.ends.positions[:, form.places]
        trace = trace._replace(positions=trace.positions[..., form.places])
        outcome = outcome._replace(trace=trace, ends=Ends("", last, last[:, :0]))
    return (
        outcome._replace(details=(*outcome.details, f"in float64: {fault}")) if fault else outcome
    )


def _dispersed(bound: Bound, offers: Offers, method: str | Method, schedule: Schedule) -> Offers:
    if schedule.dispersion == 1:
        return offers
    check_dispersible(bound)
    if not is_general(method):
        raise ModelError("dispersion= is for the methods 'auto', 'marginal', 'hmc' and 'nuts'.")
    return Offers(tempered(offered(offers.marginal), schedule.dispersion))


def continue_chains(
    earlier: Posterior, bound: Bound, draws: int, progress: bool | None, rng: np.random.Generator
) -> Outcome:
    """The earlier seed sets the same sampler up again, and `rng` drives it on."""
    schedule = Schedule(
        rng=np.random.default_rng(earlier.seed),
        chains=earlier.draws.sizes["chain"],
        draws=draws,
        warmup=earlier._provenance["warmup"],
        progress=Progress(progress),
        float32=earlier._provenance.get("float32", False),
        dispersion=earlier.dispersion,
    )
    schedule, _ = _precise_enough(bound, schedule)
    requested = earlier._provenance["requested"]
    method = read_method(requested) if isinstance(requested, dict) else earlier.method
    if method == "auto" and earlier.method != "hmc":  # Or it might tune one only to discard it.
        method = earlier.method
    offers = _dispersed(bound, bound.offers, method, schedule)
    setup = alone(set_up(method, offers, schedule))
    if setup.name != earlier.method:  # A review had called another in.
        setup = alone(set_up(earlier.method, offers, schedule))
    schedule = replace(schedule, rng=rng)
    return alone(sample(setup, schedule, _derive(bound, schedule), earlier._ends))


def _derive(bound: Bound, schedule: Schedule) -> Derive:
    derive = partial(bound.derive, HostRandom(schedule.rng))
    return derive if schedule.dispersion == 1 else partial(widened, derive, schedule.dispersion)


def _precise_enough(bound: Bound, schedule: Schedule) -> tuple[Schedule, str]:
    """In float64 if float32's rounding would matter, and then with the reason."""
    fault = float32_fault(bound.offers.marginal, schedule.rng) if schedule.float32 else ""
    return replace(schedule, float32=False) if fault else schedule, fault
