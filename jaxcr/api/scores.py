"""One model's score by each criterion, on the footing of the others in its set."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import xlogy

from jaxcr.api.arguments import checked_schedule
from jaxcr.api.model_sets import SetFits
from jaxcr.contracts import offered
from jaxcr.contracts.assessment import CovariateModel
from jaxcr.contracts.empirical import Empirical
from jaxcr.errors import ModelError, listed
from jaxcr.inference import evidence, policy
from jaxcr.inference.chains import Schedule
from jaxcr.inference.conjugate import log_sum
from jaxcr.inference.dispersion import tempered
from jaxcr.inference.maximum import Maximum, Totals, maximise
from jaxcr.inference.pilot import run_pilot
from jaxcr.inference.sharing import Unnamed, shared
from jaxcr.results.review import criteria
from jaxcr.results.review.comparability import Entrant, Entrants
from jaxcr.results.review.ranking import Deviance
from jaxcr.results.review.ridges import count_estimable

_DRAWS, _MOST_CELLS = 4_000, 2**26


@dataclass(frozen=True)
class Scorer:
    entrants: Entrants
    fits: SetFits
    seed: int

    def evidence(self, estimator: str, name: Any) -> evidence.Evidence:
        entrant = self.entrants[name]
        if entrant.marginal is None:
            finite = offered(entrant.bound.offers.finite)
            return evidence.Evidence(log_sum(finite), 0.0, "exact")

        def estimated(own: Any, estimator: str = "auto", draws: Any = None) -> evidence.Evidence:
            form, schedule = shared(own), self._schedule(name)
            target = own if form.target is own else Unnamed(form.target)
            draws = None if draws is None else form.lifted(draws, schedule.rng)
            return evidence.estimate(
                tempered(target, self.fits.dispersion), estimator, schedule, draws
            )

        whole = estimated(entrant.marginal, estimator, self._sound_draws(name))
        parts = list(map(estimated, entrant.deducted))
        return whole._replace(
            log=whole.log - sum(part.log for part in parts),
            error=float(np.linalg.norm([part.error for part in (whole, *parts)])),
            warnings=sum((part.warnings for part in parts), whole.warnings),
        )

    def prediction(self, criterion: str, name: Any) -> criteria.Predictive:
        entrant, fit, dispersion = self.entrants[name], self.fits[name], self.fits.dispersion
        itemised, surveys = entrant.assessment.itemised, entrant.assessment.surveys
        rows = len(itemised.animals) if itemised else 1
        most = max(min(_DRAWS, _MOST_CELLS // rows) // fit.draws.sizes["chain"], 4)
        by_row = criteria.log_likelihood(fit, most, entrant.assessment).values
        whole = criteria.predictive(by_row / dispersion, criterion)

        def predicted(part: CovariateModel) -> criteria.Predictive:
            points = run_pilot(tempered(part, dispersion), self._schedule(name)).points
            records = criteria.by_row(part, type(part).log_records, points)[0] + part.log_jacobians
            return criteria.predictive(records[None] / dispersion, criterion)

        elpd, penalty = whole.elpd, whole.penalty
        for part in map(predicted, entrant.deducted):
            elpd, penalty = elpd - part.elpd, penalty - part.penalty
        if surveys is not None and surveys.any() and self._surveys_differ:
            # Others explain in which survey an animal is met, as this one's separate totals do.
            counts = np.bincount(surveys)
            shares = (counts[surveys] - 1 / 2) / (len(surveys) - 1 + len(counts) / 2)
            elpd = elpd + np.log(shares) / dispersion
            penalty = penalty + np.log(counts[surveys] / len(surveys) / shares) / dispersion
        return whole._replace(elpd=elpd, penalty=penalty)

    def aicc(self, name: Any) -> Deviance:
        """With dispersion, it is QAICc."""
        entrant = self.entrants[name]
        target, totals, surveys = _likelihood(entrant), self._totals(entrant), self._counts(entrant)
        found = maximise(target, totals)
        height, count = found.log_likelihood, _estimable(entrant, found)
        count += len(totals.seen) if totals and totals.known is None else 0
        height, count = height + np.sum(xlogy(surveys, surveys) - surveys), count + len(surveys)
        if entrant.assessment.surveys is not None and not _is_empirical(entrant):
            height += target.log_omitted - offered(entrant.bound.offers.abundance).log_omitted
        for part in entrant.deducted:
            height -= maximise(part).log_likelihood
            count -= part.space.size * bool(part.space.free)
        spare = self.sample_size - count - 1
        if spare <= 0:
            raise ModelError(
                f"Its {count} parameters are too many for AICc, with a sample of "
                f"{self.sample_size:,.0f}."
            )
        penalty = 2 * count + 2 * count * (count + 1) / spare
        return Deviance(-2 * height, count, -2 * height / self.fits.dispersion + penalty)

    @cached_property
    def sample_size(self) -> float:
        """The least, where families count it differently."""
        each = (entrant.assessment for entrant in self.entrants.values())
        return min(
            (x.sample_size or x.itemised.animals.sum() for x in each if x.itemised), default=0
        )

    @cached_property
    def is_given_the_seen(self) -> bool:
        """Whether N is left out of every likelihood, since some have none."""
        return any(map(_is_empirical, self.entrants.values()))

    @cached_property
    def _surveys_differ(self) -> bool:
        each = (entrant.assessment.surveys for entrant in self.entrants.values())
        return len({surveys is not None and surveys.any() for surveys in each}) > 1

    def _totals(self, entrant: Entrant) -> Totals | None:
        """N is a parameter of its own in a model of histories, as in MARK."""
        abundance, parameters = entrant.bound.offers.abundance, entrant.bound.parameters
        is_apart = entrant.assessment.surveys is not None or (parameters and parameters.target)
        if abundance is None or not len(abundance.seen) or is_apart or self.is_given_the_seen:
            return None
        is_known = entrant.model.fixed.keys() & {"N", "N_group"}
        return Totals(abundance.seen, np.asarray(abundance.ceiling) if is_known else None)

    def _counts(self, entrant: Entrant) -> np.ndarray:
        """The numbers seen that are taken as Poisson, each with a mean of its own, as in secr."""
        surveys = entrant.assessment.surveys
        if surveys is None or (self.is_given_the_seen and not self._surveys_differ):
            return np.zeros(0)
        return np.bincount(surveys)

    def _sound_draws(self, name: Any) -> np.ndarray | None:
        """Those of a fit that the set has made, whose method and length are therefore known."""
        entrant, fit = self.entrants[name], self.fits[name]
        own, itemised = offered(entrant.marginal), entrant.assessment.itemised
        if name in self.fits.given or itemised is None or own is not entrant.bound.offers.marginal:
            return None
        if own.rule or own.work > policy.COSTLY or own.space.size != itemised.target.space.size:
            return None
        points = criteria.positions(fit, _DRAWS // fit.draws.sizes["chain"], itemised)[1]
        return (
            points.reshape(fit.draws.sizes["chain"], -1, own.space.size) if own.space.free else None
        )

    def _schedule(self, name: Any) -> Schedule:
        return checked_schedule(self.seed + list(self.entrants).index(name))


def _is_empirical(entrant: Entrant) -> bool:
    return isinstance(entrant.marginal, Empirical)


def _likelihood(entrant: Entrant) -> Any:
    """A `Marginal` that is a `Likelihood` too."""
    parameters, itemised = entrant.bound.parameters, entrant.assessment.itemised
    if parameters is None or itemised is None or entrant.marginal is None:
        family = type(entrant.model).__name__
        raise ModelError(f"The records of {family} are not independent, so it has no AICc.")
    target: Any = parameters.target or entrant.marginal
    spreads = [term.sd for x in parameters.predictors for term in x.penalised]
    if spreads:
        raise ModelError(
            f"It has random effects or a smooth ({listed(spreads)}), whose "
            "parameters cannot be counted. Compare by 'loo'."
        )
    return target.target if isinstance(target, Empirical) else target


def _estimable(entrant: Entrant, found: Maximum) -> int:
    """A parameter at a boundary counts, and a ridge takes one away.

    The model's structure and the records' slopes may each show too few, but never too many.
    """
    size, assessment = len(found.centre) * bool(_likelihood(entrant).space.free), entrant.assessment
    if found.is_a_peak or not size:
        return size
    ridges, is_exact = assessment.ridges() if assessment.ridges else (size, False)
    if is_exact or not ridges:
        return size - ridges
    return max(
        size - ridges, count_estimable(offered(assessment.itemised), found.centre, found.sds)
    )
