"""Capture histories as an open model sees them, and the layout of parameters that they imply."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxcr.data.histories.container import Histories, by_occasion, time_varying
from jaxcr.errors import DataError, ModelError, listed
from jaxcr.hmm.chain import MarkovChain, chain_of
from jaxcr.hmm.given_labels import given_columns, with_given_labels
from jaxcr.hmm.layout import OpenLayout
from jaxcr.hmm.releases import OpenRecords
from jaxcr.hmm.settings import OpenSettings
from jaxcr.individuals.assessment import removal_rates
from jaxcr.individuals.covariates import wrongly_signed
from jaxcr.individuals.reading_variables import check_histories, read_variables
from jaxcr.individuals.variables import Carried, Variables, matching
from jaxcr.parameters.arrays import distinct_rows
from jaxcr.parameters.design_data import MIXTURE
from jaxcr.parameters.labels import places_of


def read_records(settings: OpenSettings, data: Histories) -> tuple[OpenLayout, OpenRecords]:
    """With a record for each row of the data."""
    by_age = settings.by_age and not settings.has_two_ages
    follows_animals = by_age or settings.effects or MIXTURE in settings.names
    is_whole = bool(settings.counted or follows_animals)
    check_histories(data, settings.process.has_one_code, is_whole, settings.fieldwork.layouts)
    chain = chain_of(settings.process.for_codes(data.states), settings.models_first_records)
    data = recoded(data, chain)
    _check_markings(data, chain)
    if settings.fieldwork.is_watched:  # None is followed beyond its last record.
        data = replace(data, removed=np.ones_like(data.removed))
    if settings.intervals is None and data.intervals is not None:
        unit = data._origin.interval_unit
        settings = settings.changed(intervals=data.intervals, interval_unit=unit)
    data = _with_interval_covariates(settings, data)
    caught = data.histories > 0
    marked = (caught.cumsum(axis=1) > 0) | settings.fieldwork.has_sites
    grouped = settings.counted or "group" in settings.names
    variables, carried = read_variables(
        settings, data, grouped, marked, given_columns(settings, data)
    )
    modelled = _modelled(settings, variables, carried)
    variables, carried = with_given_labels(settings, data, variables, carried)
    group = carried.label_index[:, 0]
    sampled = np.array([data.sampled[group == g].any(axis=0) for g in range(variables.sizes[0])])
    # An animal's own dots count only while it is marked and free.
    free = marked & (~data.removed[:, None] | (caught[:, ::-1].cumsum(axis=1)[:, ::-1] > 0))
    sampled_for_each = np.where(free | settings.fieldwork.is_watched, data.sampled, sampled[group])
    layout = OpenLayout.shared(settings, variables, data.occasions, chain, sampled, modelled)
    if not chain.has_entry and not (free[:, :-1] & free[:, 1:]).any():
        raise ModelError("No animal was released before the last occasion, so none could survive.")
    cohorts = layout.timetable.periods[np.argmax(marked, axis=1)]
    if settings.fieldwork.is_watched:
        last_ages = layout.formula_grids.ages_at_marking(carried.label_index) + free.sum(axis=1) - 1
        layout = replace(layout, oldest=int(last_ages.max()))
    if data.removed.any() and any(rate.is_recruitment for rate in chain.process.rates):
        members = (group == place for place in range(len(sampled)))
        shares = [
            removal_rates(caught, data.removed, data.counts * is_member) for is_member in members
        ]
        layout = replace(layout, removed=np.array(shares))
    return layout, OpenRecords(
        counts=data.counts,
        **carried._asdict(),
        histories=data.histories,
        removed=data.removed,
        sampled=sampled_for_each,
        cohorts=cohorts,
        pools=distinct_rows(group, cohorts)[1] if settings.has_pools else group,
    )


def recoded(data: Histories, chain: MarkovChain) -> Histories:
    """With the process's own events as its codes, whether or not each occurs."""
    if data.states == chain.codes:
        return data
    index = np.r_[0, places_of(np.array(data.states), list(chain.codes)) + 1]
    for row, occasion in np.argwhere((data.histories > 0) & (index[data.histories] == 0)):
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: "
            f"{data.states[data.histories[row, occasion] - 1]!r} is none of this model's codes, "
            f"which are 0, {listed(chain.codes)}."
        )
    return replace(data, histories=index[data.histories], states=chain.codes)


def _check_markings(data: Histories, chain: MarkovChain) -> None:
    first = np.argmax(data.histories > 0, axis=1)
    events = data.histories[np.arange(len(first)), first] - 1
    for row in np.flatnonzero(~chain.marks[events]):
        raise DataError(
            f"{data._origin.where(int(row), data._origin.columns[first[row]])}: in this model no "
            f"history can begin with {chain.codes[events[row]]!r}."
        )
    is_final = chain.is_final[data.histories]
    for row, occasion in np.argwhere((data.histories > 0) & (is_final.cumsum(axis=1) > is_final)):
        raise DataError(
            f"{data._origin.where(row, data._origin.columns[occasion])}: on occasion "
            f"{data.occasions[occasion]} this animal is met after it was found dead."
        )


def _modelled(settings: OpenSettings, variables: Variables, carried: Carried) -> list[str]:
    """A covariate needs a distribution only if it is ever unknown, or the user speaks of one.

    Where numbers depend on labels, each helps to fill in the other, and so needs one too.
    """
    if settings.empirical:
        return []
    if settings.fieldwork.has_sites:  # What was measured at the visits is known.
        variables = variables.only(variables.kinds.keys() - variables.walks)
    statics, labels, named = variables.statics.names, variables.labels, settings.given

    def asked(names: Iterable[str], *parts: str) -> bool:
        return settings.counted or any(f"{x}_{part}" in named for x in names for part in parts)

    lacks_labels = bool((carried.label_index[:, 1 : 1 + len(variables.recorded)] < 0).any())
    has_labels = lacks_labels or variables.has_mixture or asked(labels, "prob")
    has_statics = bool(np.isnan(carried.statics).any()) or asked(statics, "mean", "sd")
    if variables.linked:
        signed = any(
            wrongly_signed(formula, variables.kinds) for formula in settings.formulas.values()
        )
        has_statics |= asked(statics, *(f"by_{label}" for label in labels))
        has_statics |= lacks_labels and not signed
        has_labels |= has_statics or bool(variables.walks)
    kept = list(variables.walks)
    kept += statics if has_statics else ()
    kept += labels if has_labels else ()
    return kept


def _with_interval_covariates(settings: OpenSettings, data: Histories) -> Histories:
    """MARK's files give a covariate of survival for each interval, so none on the last occasion."""
    covariates, series = data.covariates, by_occasion(data.covariates, data.occasions[:-1])
    for name in settings.names:
        stem = matching(name, series)
        if stem is None or matching(name, [*covariates, *time_varying(data)]):
            continue
        on_occasions = (k for k, rate in settings.rates.items() if rate.is_on_occasions)
        misused = [k for k in on_occasions if name in settings.formulas[k].variables]
        if misused and data.sampled[:, -1].any():
            raise ModelError(
                f"{name} has a value for each interval ({listed(series[stem])}), which suits "
                f"survival. For {misused[0]}, give it one for each occasion."
            )
        last = series[stem][-1]
        number = re.search("[0-9]+$", last)[0]  # type: ignore
        counted = int(number) != data.occasions[-2]
        added = (
            f"{last.removesuffix(number)}{len(data.occasions) if counted else data.occasions[-1]}"
        )
        # No survival follows the last occasion, so any value serves where the others are all known.
        complete = covariates[series[stem]].notna().all(axis=None)
        covariates = covariates.assign(**{added: covariates[last] if complete else np.nan})
    return replace(data, covariates=covariates)
