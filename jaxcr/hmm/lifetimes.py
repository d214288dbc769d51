"""Mean survival, survival over a span, life expectancy and length of stay, from a fit's draws.

Within an interval the hazard, -log(survival per unit of time), is taken as constant. A lifetime is
then 1 / hazard, as in MARK. It ends by death or by leaving for good, as the model's survival does.
"""

import numpy as np
import xarray as xr

from jaxcr.errors import ModelError, listed
from jaxcr.hmm.layout import OpenLayout

_MOST_NUMBERS = 10_000_000


def lifetimes(layout: OpenLayout, draws: xr.Dataset, span: tuple[int, int] | None) -> xr.Dataset:
    name, labels = layout.settings.survival, list(layout.timetable.labels)
    if name not in draws:
        raise ModelError("Nothing can be derived, since this model estimates no single survival.")
    first, last = _places(labels, span)
    draws = draws.isel(draw=slice(None, None, 1 + draws[name].size * len(labels) // _MOST_NUMBERS))
    gaps = xr.DataArray(layout.timetable.gaps, {"interval": labels[:-1]})
    hazards = _by_interval(_hazard(draws[name]), name, gaps)
    mean = hazards.weighted(gaps * _can_occur(hazards, layout)).mean("interval")

    steps = xr.DataArray(np.arange(last - first), dims="step")
    on_the_way = _at_ages(hazards.isel(interval=first + steps), steps)
    lengths = gaps.isel(interval=first + steps)
    found = {
        "mean_survival": np.exp(-mean),
        "span_survival": np.exp(-(on_the_way * lengths).sum("step")),
        "life_expectancy": _expectancy(mean, layout.timetable.typical_gap),
    }
    if "psi" in draws:
        found["length_of_stay"] = 1 / (_oldest(mean) + _leaving(draws["psi"], layout, gaps))
    elif layout.settings.has_entries:
        middles = np.convolve(layout.timetable.gaps, [1 / 2, 1 / 2])  # The time about each occasion
        present = draws["N_t"].dot(xr.DataArray(middles, dims=draws["N_t"].dims[-1:]))
        found["length_of_stay"] = present / draws["N_group" if "N_group" in draws else "N"]
    return xr.Dataset({k: x.transpose("chain", "draw", ...) for k, x in found.items()})  # type: ignore


def _places(labels: list[int], span: tuple[int, int] | None) -> tuple[int, int]:
    ends = labels[:: len(labels) - 1] if span is None else np.ravel(span).tolist()
    if len(ends) != 2 or not set(ends) <= set(labels) or ends[0] >= ends[1]:
        raise ModelError(f"span= is an earlier and a later one of {listed(labels)}; not {span!r}.")
    return labels.index(ends[0]), labels.index(ends[1])


def _hazard(chances: xr.DataArray) -> xr.DataArray:
    return -xr.apply_ufunc(np.log, chances.clip(1e-300, 1 - 1e-16))


def _by_interval(rates: xr.DataArray, name: str, gaps: xr.DataArray) -> xr.DataArray:
    """With every interval, though a long trend is reported for only some."""
    rates = rates.rename({dim: str(dim).removeprefix(f"{name}_") for dim in rates.dims[2:]})
    if "interval" not in rates.dims:
        return rates.expand_dims(interval=gaps["interval"])
    if "age" in rates.dims:
        ages = rates["age"].values
        rates = rates.interp(age=np.arange(ages[0], ages[-1] + 1)) if len(ages) > 1 else rates
    known = rates["interval"].values
    within = gaps["interval"].clip(known[0], known[-1]).values
    filled = rates if len(known) == len(within) else rates.interp(interval=within)
    return filled.assign_coords(interval=gaps["interval"])


def _can_occur(hazards: xr.DataArray, layout: OpenLayout) -> xr.DataArray:
    """No animal is older than the study allows, or lives before its cohort was marked."""
    intervals = hazards["interval"]
    can = intervals >= (hazards["cohort"] if "cohort" in hazards.dims else intervals[0].item())
    if "age" in hazards.dims and layout.formula_grids.initial_ages is None:
        elapsed = intervals.copy(data=np.arange(intervals.size))
        can = can & (elapsed >= np.minimum(hazards["age"], intervals.size - 1))
    return can


def _at_ages(hazards: xr.DataArray, ages: xr.DataArray) -> xr.DataArray:
    """So many intervals after the youngest age. The last class holds all older animals."""
    if "age" in hazards.dims:
        known = hazards["age"].values
        hazards = hazards.isel(
            age=ages.copy(data=np.searchsorted(known, known[0] + ages, "right") - 1)
        )
    if "transient" in hazards.dims:
        hazards = hazards.isel(transient=1 * (ages == 0))
    return hazards.reset_coords(drop=True)


def _oldest(hazards: xr.DataArray) -> xr.DataArray:
    return hazards.isel(age=-1, transient=0, missing_dims="ignore", drop=True)


def _ages(hazards: xr.DataArray) -> int:
    """The intervals until the hazard stops changing."""
    return max(
        int(np.ptp(hazards["age"].values)) if "age" in hazards.dims else 0,
        "transient" in hazards.dims,
    )


def _expectancy(hazards: xr.DataArray, gap: float) -> xr.DataArray:
    """The integral of the chance of being alive, from the youngest age."""
    steps = xr.DataArray(np.arange(_ages(hazards) + 1), dims="step")
    each = _at_ages(hazards, steps) + 0 * steps
    reached = np.exp(-gap * (each.cumsum("step") - each))
    dying = xr.where(steps < steps[-1], -np.expm1(-gap * each), 1)
    return (reached * dying / each).sum("step")


def _leaving(psi: xr.DataArray, layout: OpenLayout, gaps: xr.DataArray) -> xr.DataArray:
    """The mean hazard of leaving each state."""
    states = xr.DataArray(list(layout.states), {"state": list(layout.states)})
    staying = psi.sel({"from": states, "to": states}).drop_vars(["from", "to"])
    hazards = _by_interval(_hazard(staying), "psi", gaps)
    hazards = hazards / (layout.move_interval if "psi" in layout.scaled_moves else gaps)
    return _oldest(hazards.weighted(gaps).mean("interval"))
