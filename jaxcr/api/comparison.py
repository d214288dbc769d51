"""Several models of one data set, side by side."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcr.api.arguments import checked_dispersion, checked_seed
from jaxcr.api.fit import Fit
from jaxcr.api.many import Failure
from jaxcr.api.model_sets import SetFits, for_each
from jaxcr.api.ranked import Comparison
from jaxcr.api.sampling import settle
from jaxcr.api.scores import Scorer
from jaxcr.contracts.model import Model
from jaxcr.errors import ModelError, listed, positive_number, suggest, warn
from jaxcr.inference import evidence
from jaxcr.inference.hardware import requested, running_on
from jaxcr.inference.progress import progress_bar
from jaxcr.results.review import comparability, ranking
from jaxcr.results.review.averaging import Outline
from jaxcr.results.review.comparability import Entrant

_CRITERIA = ("aicc", "evidence", "loo", "waic")

Each = Callable[[Callable[[Any], Any], Any], dict[Any, Any]]
"""Does some work for each of some names, and gives its result or its error."""


def compare(
    fits: Mapping[Any, Fit | Model],
    data: Any = None,
    *,
    by: str | None = None,
    dispersion: float | None = None,
    prior: Mapping[Any, float] | None = None,
    estimator: str = "auto",
    seed: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Rank models of the same data, and average over them.

    Args:
        fits: Fits or models by name, such as a `model_set`. A model that fails keeps its row, with
            the reason under `error`.
        data: What the models are to be fitted to.
        by: What gives each its `weight`: "loo" or "waic", for how well it predicts an animal that
            it was not shown; "evidence", for its posterior probability; or "aicc", by maximum
            likelihood with no sampling. By default it is "loo", and the table has the evidence too.
        dispersion: As in `fit`; it makes AICc into QAICc. By default, it is that of the fits. One
            that was made with another is made again.
        prior: A prior weight for each name, which implies "evidence". By default they are equal.
        estimator: Of the evidence: "importance", "bridge", or "auto" for the first if it is sound.
        seed: By default, that of the first fit.
        progress: Whether to show a bar on standard error. By default, only on long runs.

    Returns:
        A `Comparison`.

    Raises:
        ModelError: The comparison would be meaningless. The message says why.

    Example:
        >>> models = jaxcr.model_set(jaxcr.Closed, p=["~ 1", "~ time", "~ b"])
        >>> jaxcr.compare(models, jaxcr.read_histories("voles.csv"), by="aicc")
    """
    by = _checked_criterion(by, prior, estimator)
    made = _checked_fits(fits, data)
    seed = checked_seed(made[0].seed if made and seed is None else seed)
    weights, members = _prior(fits, prior), SetFits(fits, data, _dispersion(made, dispersion), seed)
    criteria = [by] if by else ["evidence", "loo"]
    with (
        running_on(made[0]._hardware if made else requested(None)),
        progress_bar(progress, len(fits) * (1 + len(criteria)), "comparing", "step") as bar,
    ):
        each = partial(for_each, bar=bar)
        entered, errors = _split(each(partial(_entrant, members, by), fits))
        _raise_any(errors, unless=data is not None and bool(entered))
        entrants, notes = comparability.on_one_footing(entered)
        scorer, rankings, refusals = Scorer(entrants, members, seed), [], {}
        if by == "aicc":
            found, failed = _split(each(scorer.aicc, entrants))
            _raise_any(failed, unless=bool(found))
            entrants, errors = {name: entrants[name] for name in found}, errors | failed
            rankings, notes = [ranking.by_aicc(found)], notes + _about_aicc(scorer)
        for criterion in (criterion for criterion in criteria if criterion != "aicc"):
            try:
                rankings.append(_ranked(scorer, each, criterion, estimator, weights))
            except ModelError as error:
                refusals[criterion] = error
        _raise_any(refusals, unless=bool(rankings))
    notes += [f"The table lacks the {name}. {error}" for name, error in refusals.items()]
    if members.dispersion != 1:
        notes.append(f"Each log likelihood is divided by the dispersion, {members.dispersion:.3g}.")
    table = _tabulated(list(fits), list(entrants), rankings, errors)
    members.entries = {name: members.entries[name] for name in entrants}
    table.fits, table.notes = members, tuple(notes)
    table.warnings += tuple(
        f"The fit {name!r} had a warning: {warning}"
        for name in filter(members.is_made, members)
        for warning in members[name].warnings[:1]
    )
    table._outlines = {name: Outline.of(entrant) for name, entrant in entrants.items()}
    if by != "aicc":
        _ = table.average  # Its notes are then among the table's.
    warn(table.warnings)
    return table


def _checked_criterion(by: str | None, prior: object, estimator: str) -> str | None:
    by = "evidence" if by is None and prior is not None else by
    choices = ("by", by or "loo", _CRITERIA), ("estimator", estimator, evidence.ESTIMATORS)
    for name, given, known in choices:
        if given not in known:
            raise ModelError(f"{name}= cannot be {given!r}. {suggest(given, known)}")
    if by not in (None, "evidence") and (prior is not None or estimator != "auto"):
        raise ModelError("prior= and estimator= are for by='evidence'.")
    return by


def _checked_fits(entries: object, data: Any) -> list[Fit]:
    """Those that are fits already."""
    given = list(entries.values()) if isinstance(entries, Mapping) else []
    if not given or not all(isinstance(x, Fit | Model) for x in given):
        raise ModelError("compare takes models or fits by name, like {'M0': first, 'Mt': second}.")
    made = [x for x in given if isinstance(x, Fit)]
    if data is None and len(made) < len(given):
        raise ModelError("Give compare the data after the models, or else fits by name.")
    return made


def _dispersion(made: list[Fit], given: float | None) -> float:
    own = sorted({fit.dispersion for fit in made})
    if given is None and len(own) > 1:
        raise ModelError(f"These fits have the dispersions {listed(own)}. Give one dispersion=.")
    return checked_dispersion(max(own, default=1.0) if given is None else given)


def _prior(fits: Mapping, prior: Mapping[Any, float] | None) -> dict[Any, float]:
    if prior is None:
        return dict.fromkeys(fits, 1.0)
    if not isinstance(prior, Mapping) or set(prior) != set(fits):
        raise ModelError(f"prior= is a dict with a weight for each of: {listed(fits)}.")
    return {k: positive_number(f"The prior weight of {k!r}", prior[k]) for k in fits}


def _entrant(members: SetFits, by: str | None, name: Any) -> Entrant:
    if by != "aicc":
        fit = members[name]
        return Entrant.of(fit.model, fit._bound(), fit.data)
    model, data = members.subject(name)
    settled = settle(model, data, "auto")
    # Given its covariates, each animal's likelihood is Huggins's, which needs no distribution.
    if settled.bound.empirical and (revision := settled.bound.empirical.revision):
        settled = settle(replace(settled.model, **revision.arguments), data, "auto")
    return Entrant.of(settled.model, settled.bound, data)


def _split(found: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[Any, Exception]]:
    errors = {name: x for name, x in found.items() if isinstance(x, Exception)}
    return {name: x for name, x in found.items() if name not in errors}, errors


def _raise_any(errors: Mapping[Any, Exception], unless: bool = False) -> None:
    if errors and not unless:
        raise next(iter(errors.values()))


def _ranked(
    scorer: Scorer, each: Each, criterion: str, estimator: str, prior: Mapping[Any, float]
) -> ranking.Ranking:
    entrants = scorer.entrants
    if criterion != "evidence":
        found, errors = _split(each(partial(scorer.prediction, criterion), entrants))
        _raise_any(errors)
        itemised: Any = next(iter(entrants.values())).assessment.itemised
        return ranking.by_prediction(found, itemised.animals.to_numpy())
    for name, entrant in entrants.items():
        scorer.fits[name]._check_priors(entrant.bound)
        if not (entrant.marginal or entrant.bound.offers.finite):
            raise ModelError(
                f"The evidence of {name!r} cannot be computed: the likelihood of "
                f"{type(entrant.model).__name__} has no closed form. Use its check() instead."
            )
    comparability.check_priors(entrants)
    found, errors = _split(each(partial(scorer.evidence, estimator), entrants))
    _raise_any(errors)
    return ranking.by_evidence(found, np.array([prior[name] for name in found]))


def _about_aicc(scorer: Scorer) -> list[str]:
    name = "QAICc" if scorer.fits.dispersion != 1 else "AICc"
    given = ", and each likelihood is given the animals seen" * scorer.is_given_the_seen
    return [f"For {name} the sample size is {scorer.sample_size:,.0f}{given}."]


def _tabulated(
    names: list, ranked: list, rankings: list[ranking.Ranking], errors: Mapping[Any, Exception]
) -> Comparison:
    """The last ranking gives the weights."""
    columns = {"weight": rankings[-1].weights}
    columns |= {k: x for each in rankings for k, x in each.columns.items()}
    rows = pd.DataFrame(columns, [names.index(name) for name in ranked]).reindex(range(len(names)))
    reasons = {name: Failure.of(error).error for name, error in errors.items()}
    if reasons:
        rows["error"] = [reasons.get(name, "") for name in names]
    table = Comparison(rows.set_axis(pd.Index(names, name="model", tupleize_cols=False)))
    table.warnings = (
        *(f"{name!r} is left out. {reason}" for name, reason in reasons.items()),
        *(warning for each in rankings for warning in each.warnings),
    )
    return table
