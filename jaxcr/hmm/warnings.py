"""What an open model's fit must say: what its numbers mean, and why they may be wrong."""

import numpy as np

from jaxcr.data.histories.container import Histories
from jaxcr.data.tables.periods import EVEN
from jaxcr.errors import listed
from jaxcr.hmm.given_labels import ages_meant
from jaxcr.hmm.layout import OpenLayout
from jaxcr.hmm.rates import OpenRateMap
from jaxcr.hmm.releases import OpenRecords
from jaxcr.hmm.settings import OpenSettings
from jaxcr.individuals.formula_warnings import NO_RECAPTURES, distribution_doubts, unseen_levels


def notes(layout: OpenLayout, rate_map: OpenRateMap) -> tuple[str, ...]:
    unit = f"per {layout.settings.interval_unit or 'unit of time'}"
    if layout.settings.intervals is None:
        unit = f"from one {'period' if layout.timetable.is_robust else 'occasion'} to the next"
    survival, notes = layout.settings.survival, list(layout.settings.notes)
    for rate in layout.settings.rates.values():
        if rate.is_survival:
            notes.append(f"{rate.name} is the chance of {layout.chain.process.surviving}, {unit}")
        if rate.is_recruitment:
            notes.append(f"{rate.name} is the {rate.meaning}, {unit}")
    if rate_map.conversion and layout.grids[survival].predictor.fixed_effects.cells is None:
        notes.append(
            f"{survival}'s formula is for {layout.typical_interval:g} units of time, a typical "
            "interval; its coefficients are per unit, and exact for the average animal"
        )
    if layout.scaled_moves:
        notes.append(
            f"the chances of moves ({listed(layout.scaled_moves)}) are for "
            f"{layout.move_interval:.3g} {layout.settings.interval_unit or 'unit'}(s) of time, and "
            "are scaled to each interval"
        )
    if layout.settings.overall == 0:
        notes.append(f"{survival}_overall is over all {len(layout.timetable.gaps):,} intervals")
    numbers = (*layout.variables.statics.names, *layout.variables.walks)
    if numbers:
        rates = layout.settings.rates
        shown = f"{' and '.join(rates)} {'are' if len(rates) > 1 else 'is'} shown"
        rows = "sites" if layout.settings.fieldwork.has_sites else "seen animals"
        notes.append(f"{shown} at the {rows}' typical {' and '.join(numbers)}")
    if layout.variables.initial_age:
        labels = layout.variables.labels[layout.variables.initial_age]
        ages = ages_meant(labels)
        if ages.dtype != float:
            meant = listed(f"{label} is {age}" for label, age in zip(labels, ages, strict=True))
            notes.append(f"age at marking, in occasions: {meant}")
    if rate_map.off_grid:
        effects = listed(f"{term.name}_effect" for term in rate_map.off_grid)
        notes.append(f"the rates are shown without {effects}")
    if layout.settings.counted:
        notes += unseen_levels(layout.settings, layout.described.labels)
    return tuple(notes)


def doubts_before_fitting(layout: OpenLayout, records: OpenRecords) -> list[str]:
    settings = layout.settings
    doubts = distribution_doubts(layout.described, records, settings.kinds)
    has_captures = any(rate.acts == "capture" for rate in settings.rates.values())
    if has_captures and (records.histories > 0).sum(axis=1).max() == 1:
        bounded = not settings.counted or {"N", "N_group", "p"} & set(settings.fixed)
        doubts.append(settings.fieldwork.without_repeats if bounded else NO_RECAPTURES)
    moves = [name for name, rate in settings.rates.items() if rate.acts == "move"]
    moves = [name for name in moves if name not in settings.process.scalable]
    moves += [x.name for x in settings.process.parameters if x.sums_to_one and x.acts == "interval"]
    return list(filter(None, [*doubts, *(_unscaled(layout, name) for name in moves)]))


def refusal(layout: OpenLayout, records: OpenRecords) -> str:
    """Where nothing but the default priors could bound the number of animals."""
    settings, caught = layout.settings, records.histories > 0
    given = settings.given
    if not settings.counted or given & {"N", "N_group", *layout.grids["p"].predictor.names}:
        return ""
    advice = "If the chance of capture is known from elsewhere, give p a prior or a value."
    if caught.sum(axis=1).max() == 1:
        return (
            f"There are no recaptures, so the data cannot say how many animals there are. {advice}"
        )
    if "leave" in settings.rates and "leave" not in given and max(settings.secondary) == 1:
        return (
            "Each period has one occasion, so the data cannot tell an animal that is away from one "
            f"that is missed. Use leave=None, or JollySeber. {advice}"
        )
    return ""


def against_the_dates(settings: OpenSettings, data: Histories) -> list[str]:
    """A warning, if the user's intervals are all alike and the data's dates are not."""
    given, dated = settings.intervals, data.intervals
    if given is None or dated is None or np.ptp(given) or max(dated) <= EVEN * min(dated):
        return []
    return [
        "intervals= makes the occasions evenly spaced, but by their dates the gaps are "
        f"{listed(f'{gap:.3g}' for gap in dated)}. Leave it out, to use the dates."
    ]


def _unscaled(layout: OpenLayout, name: str) -> str:
    """A warning, if one chance of a move serves for intervals that differ."""
    grid = layout.grids[name]
    gaps = layout.timetable.gaps[grid.times]
    is_certain = np.isin(layout.settings.fixed.get(name, 0.5), (0, 1)).all()
    if is_certain or "time" in grid.formula.variables:
        return ""
    if not len(gaps) or gaps.max() <= EVEN * gaps.min():
        return ""
    return (
        f"The intervals are unequal ({listed(f'{x:g}' for x in np.unique(gaps))}), but {name} is "
        "not scaled to them as survival is: it is the chance of a move from one occasion to the "
        "next, however far apart they are. For moves per unit of time, make the intervals equal by "
        "writing each occasion that was skipped as unsampled (a dot in every history). Or give "
        f"each interval its own moves, with {name}='~ time'."
    )
