"""Several fits to one data set, side by side."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from jaxcr.api.arguments import checked_schedule, checked_seed
from jaxcr.api.fit import Fit
from jaxcr.contracts.assessment import CovariateModel
from jaxcr.errors import ModelError, listed, positive_number, suggest, warn
from jaxcr.inference import evidence
from jaxcr.inference.chains import Schedule
from jaxcr.inference.conjugate import log_sum
from jaxcr.inference.hardware import running_on
from jaxcr.inference.pilot import run_pilot
from jaxcr.results.review import comparability, comparison, criteria
from jaxcr.results.review.criteria import predictive

_CRITERIA = ("evidence", "loo", "waic")
_MOST_CELLS = 2**26


def compare(
    fits: Mapping[Any, Fit],
    *,
    by: str | None = None,
    prior: Mapping[Any, float] | None = None,
    estimator: str = "auto",
    seed: int | None = None,
) -> comparison.Comparison:
    """Compare models that were fitted to the same data.

    Args:
        fits: By name.
        by: What gives each its `weight`: "loo" or "waic", for how well it predicts an animal that
            it was not shown; or "evidence", for its posterior probability. By default it is "loo",
            and the table has the evidence too.
        prior: A prior weight for each name, which implies "evidence". By default they are equal.
        estimator: Of the evidence: "importance", "bridge", or "auto" for the first if it is sound.
        seed: By default, that of the first fit.

    Returns:
        A `Comparison`.

    Raises:
        ModelError: The comparison would be meaningless. The message says why.

    Example:
        >>> data = jaxcr.read_histories("voles.csv")
        >>> jaxcr.compare({p: jaxcr.fit(jaxcr.Closed(p), data) for p in ("~ 1", "~ time")})
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(x, Fit) for x in fits.values())
    ):
        raise ModelError("compare takes fits by name, like {'M0': first, 'Mt': second}.")
    by = "evidence" if by is None and prior is not None else by
    choices = ("by", by or "loo", _CRITERIA), ("estimator", estimator, evidence.ESTIMATORS)
    for name, given, known in choices:
        if given not in known:
            raise ModelError(f"{name}= cannot be {given!r}. {suggest(given, known)}")
    if by in ("loo", "waic") and (prior is not None or estimator != "auto"):
        raise ModelError("prior= and estimator= are for by='evidence'.")
    seed = checked_seed(next(iter(fits.values())).seed if seed is None else seed)
    schedule = checked_schedule(seed, progress=None)
    with running_on(next(iter(fits.values()))._hardware):
        entrants = {
            name: comparability.Entrant(fit, fit._bound().offers, fit.model._assess(fit.data))
            for name, fit in fits.items()
        }
        comparability.check_data(entrants)
        lacks = comparability.lacking(entrants)
        notes = [
            f"To stand on the same footing, {name!r} was given the others' distribution of "
            f"{listed(column for part in parts for column in part.kinds)}."
            for name, parts in lacks.items()
            if parts
        ]
        linked = comparability.linked(entrants)
        notes += [
            f"How {listed(together.kinds)} go together is no part of the score of {name!r}."
            for name, together in linked.items()
        ]
        # A model that links covariates is scored as if it too had taken them as independent.
        for name in linked:
            lacks[name] = [*lacks[name], *entrants[name].assessment.described]
        weights, rankings, refusals = _weights(fits, prior), [], {}
        for criterion in [by] if by else ["evidence", "loo"]:
            try:
                if criterion == "evidence":
                    found = _evidence(entrants, lacks, linked, estimator, schedule)
                    rankings.append(comparison.by_evidence(found, weights))
                else:
                    scores = _predictive(entrants, lacks, linked, criterion, schedule)
                    rankings.append(comparison.by_prediction(*scores))
            except ModelError as error:
                refusals[criterion] = error
        if not rankings:
            raise next(iter(refusals.values()))
        notes += [f"The table lacks the {name}. {error}" for name, error in refusals.items()]
        table = comparison.tabulated(entrants, rankings, notes)
    warn(table.warnings)
    return table


def _weights(fits: Mapping[Any, Fit], prior: Mapping[Any, float] | None) -> np.ndarray:
    if prior is None:
        return np.ones(len(fits))
    if not isinstance(prior, Mapping) or set(prior) != set(fits):
        raise ModelError(f"prior= is a dict with a weight for each of: {listed(fits)}.")
    return np.array([positive_number(f"The prior weight of {k!r}", prior[k]) for k in fits])


def _evidence(
    entrants: comparability.Entrants,
    lacks: Mapping,
    linked: Mapping,
    estimator: str,
    schedule: Schedule,
) -> dict[Any, evidence.Evidence]:
    for name, (fit, offers, _) in entrants.items():
        fit._bound_under_its_priors()
        if not (offers.marginal or offers.finite):
            raise ModelError(
                f"The evidence of {name!r} cannot be computed: the likelihood of "
                f"{type(fit.model).__name__} has no closed form. Use its check() instead."
            )
    comparability.check_priors(entrants)

    @cache
    def alone(described: CovariateModel) -> evidence.Evidence:
        return evidence.estimate(described, "auto", schedule)

    found = {}
    for name, (_, offers, _) in entrants.items():
        if offers.marginal:
            of_captures = evidence.estimate(offers.marginal, estimator, schedule)
        else:
            of_captures = evidence.Evidence(log_sum(offers.finite), 0.0, "exact")  # type: ignore
        parts = [of_captures, *map(alone, lacks[name])]
        if name in linked:
            together = alone(linked[name])
            parts.append(together._replace(log=-together.log))
        logs, errors, _, warnings = zip(*parts, strict=True)
        error = float(np.linalg.norm(errors))
        found[name] = evidence.Evidence(sum(logs), error, of_captures.estimator, sum(warnings, ()))
    return found


def _predictive(
    entrants: comparability.Entrants,
    lacks: Mapping,
    linked: Mapping,
    criterion: str,
    schedule: Schedule,
) -> tuple[dict, np.ndarray]:
    totals = {name: "N_group" in entrant.fit.draws for name, entrant in entrants.items()}
    if len(set(totals.values())) > 1:
        raise ModelError(
            f"Only {listed(repr(k) for k in totals if totals[k])} takes each animal's survey as "
            "given. Compare by evidence instead, with proper priors on N."
        )

    @cache
    def alone(described: CovariateModel) -> np.ndarray:
        pilot = run_pilot(described, schedule)
        records = criteria.by_row(described, type(described).log_records, pilot.points)[0]
        return records + described.log_jacobians

    found = {}
    for name, (fit, _, assessment) in entrants.items():
        rows = len(assessment.itemised.animals) if assessment.itemised else 1
        most = max(min(4000, _MOST_CELLS // rows) // fit.draws.sizes["chain"], 4)
        by_row = criteria.log_likelihood(fit, most, assessment)
        each = by_row.values + sum(np.resize(alone(part), by_row.shape) for part in lacks[name])
        found[name] = whole = predictive(each, criterion)
        if name in linked:
            together = predictive(np.resize(alone(linked[name]), by_row.shape), criterion)
            found[name] = whole._replace(
                elpd=whole.elpd - together.elpd, penalty=whole.penalty - together.penalty
            )
    return found, by_row["animals"].values
