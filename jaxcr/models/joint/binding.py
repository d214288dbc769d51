"""All that the parts of a joint model say of themselves, as said by one model."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from jaxcr.contracts import Offers
from jaxcr.contracts.empirical import Empirical
from jaxcr.contracts.likelihood import Parameters
from jaxcr.contracts.model import Bound, Revision
from jaxcr.errors import ModelError, listed
from jaxcr.models.joint.assessment import itemised
from jaxcr.models.joint.density import Names
from jaxcr.models.joint.joined import Joined
from jaxcr.parameters.abundance import COUNTS
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.predictor import Predictor
from jaxcr.parameters.randomness import Random
from jaxcr.results.review.summarising import about_totals


def bind(joined: Joined, revise: Callable[[str, Revision], Revision]) -> Bound:
    """`revise` makes a part's revision one of the whole."""
    bounds, layout = joined.bounds, joined.pool.layout

    def named(find: Callable[[Bound], Any]) -> dict[str, Any]:
        each = (joined.parts[key].naming.joint(find(bound)) for key, bound in bounds.items())
        return {name: x for own in each for name, x in own.items()}

    def said(find: Callable[[str, Bound], Iterable[str]]) -> tuple[str, ...]:
        each = ((key, text) for key, bound in bounds.items() for text in find(key, bound))
        return tuple(f"In {key}: {text}" for key, text in each if text)

    def review(draws: Values, key: str, bound: Bound) -> list[str]:
        own = joined.as_drawn(key, draws)
        as_one_chain = {name: x[None] for name, x in own.items()}
        return [*about_totals(as_one_chain, bound.offers.abundance), *bound.review(own)]

    def revised_by(draws: Values) -> Revision | None:
        each = ((key, x.revised_by(joined.as_drawn(key, draws))) for key, x in bounds.items())
        return next((revise(key, revision) for key, revision in each if revision), None)

    terms = (name for predictor in layout.given for name in predictor.labels)
    order = named(lambda x: dict.fromkeys(["N", "N_group", *x.order]))
    return Bound(
        Offers(joined.target),
        joined.pooled[1] | named(lambda x: x.priors),
        (*layout.predictors, *terms, *order),
        *joined.labelled,
        units=named(lambda x: x.units) | {rate: _unit(joined, rate) for rate in layout.predictors},
        warnings=said(lambda _, x: x.warnings),
        forewarnings=said(lambda _, x: x.forewarnings),
        notes=said(lambda _, x: x.notes),
        fingerprint="".join(x.fingerprint for x in bounds.values()),
        derive=partial(_derived, [(joined.parts[k].naming, x.derive) for k, x in bounds.items()]),
        review=lambda draws: said(partial(review, draws)),
        remarks=lambda draws: said(lambda key, x: x.remarks(joined.as_drawn(key, draws))),
        itemised=itemised(joined),
        parameters=_parameters(joined),
        revisions=[revise(key, each) for key, x in bounds.items() for each in x.revisions],
        revised_by=revised_by,
        # A population alone would lack the rates that it has here.
        refusal=" ".join(said(lambda key, x: [] if key in joined.populations else [x.refusal])),
    )


def _unit(joined: Joined, rate: str) -> str:
    each = {k: joined.bounds[k].units.get(name, "") for k, name in joined.pool.owners[rate].items()}
    if len(set(each.values())) > 1:
        units = listed(f"{unit} in {key}" for key, unit in each.items())
        raise ModelError(f"The parts disagree about the unit of {rate}: {units}.")
    return each.popitem()[1]


def _parameters(joined: Joined) -> Parameters | None:
    each = {key: x.parameters for key, x in joined.bounds.items() if x.parameters}
    if len(each) < len(joined.parts):
        return None
    predictors, shares, parts = list(joined.pool.layout.given), list[str](), []
    for key, own in each.items():
        names, target = joined.parts[key].naming, own.target or joined.parts[key].target
        parts.append(joined.part(key, target.target if isinstance(target, Empirical) else target))
        predictors += [_renamed(x, names) for x in own.predictors if x.name not in names.pooled]
        shares += [names(name) for name in own.shares]

    def as_modelled(values: Values) -> Values:
        for part, own in zip(parts, each.values(), strict=True):
            values = values | part.naming.joint(own.as_modelled(part.naming.own(values)))
        return values

    return Parameters(predictors, shares, as_modelled, replace(joined.target, parts=tuple(parts)))


def _renamed(predictor: Predictor, names: Names) -> Predictor:
    given, known = ({names(name) for name in each} for each in (predictor.given, predictor.known))
    parameter = predictor.parameter._replace(name=names(predictor.name))
    return replace(predictor, parameter=parameter, given=given, known=known)


def _derived(
    derivers: list[tuple[Names, Callable[[Random, Values], Values]]], random: Random, values: Values
) -> Values:
    found = dict(values)
    for names, derive in derivers:
        own = derive(random, names.own(values))
        found |= names.joint(own | {k: x.astype(int) for k, x in own.items() if k in COUNTS})
    return {name: x for name, x in found.items() if name[0] != "_"}
