"""What a distance fit must say: what its numbers count, and why they may be wrong."""

import numpy as np

from jaxcr.data.distance.read import Distances
from jaxcr.data.tables.units import KILOMETRES
from jaxcr.errors import listed
from jaxcr.models.distance.clumping import CLUMPING
from jaxcr.models.distance.layout import LEAST_SHAPE
from jaxcr.models.distance.region import Region
from jaxcr.models.distance.selection import Selection, band_edges
from jaxcr.parameters.arrays import Values

_LONGEST_LINE = 1000  # In km. A smaller number could be in m or in km.
_LEAST_COVER = 1e-4  # Of a region. Areas in m² that are taken as km² give far less.
_NEAR_LEAST_SHAPE = 1.15 * LEAST_SHAPE
_MOST_REACH = 8  # Of an interval, over its median.
_LEFT_OUT = "leaves out the variation between transects"


def notes(used: Selection, whole: Distances, region: Region | None, grouped: bool) -> list[str]:
    counted = f"N counts the {'groups' if grouped else 'animals'} {used.strip.in_words(whole.unit)}"
    if used.covered:
        found = [f"{counted}, on {used.covered:.4g} km², and D_covered is their density there"]
    else:
        found = [f"{counted}; with no effort given, there is no D"]
    beyond = len(whole.distances) - len(used.rows)
    if beyond:
        found.append(f"left out {beyond:,} of the detections, which lie outside that")
    if used.strip.left:
        found.append(
            "all at distance 0 are still taken to be seen: the curve is extrapolated to it"
        )
    if region is None:
        if used.covered:
            found.append(f"no transects are named, so D is D_covered: its interval {_LEFT_OUT}")
        return found
    strata = region.strata
    if strata.areas is not None:
        found.append(f"D is the mean density over the region's {strata.areas.sum():,.6g} km²")
    elif len(strata.names) > 1:
        found.append("the strata have no areas, so D is their mean density, weighted by effort")
    if "efforts" in whole._assumed:
        found.append(f"the effort was shared equally among the {len(strata.covered):,} transects")
    if not region.cv_quantiles.any() and strata.transects.max() == 1:
        where = " in each stratum" if len(strata.names) > 1 else ""
        found.append(f"there is one transect{where}, so D's interval {_LEFT_OUT}")
    return found


def doubts(used: Selection, whole: Distances, region: Region | None) -> list[str]:
    found = [_outlier(used), _effort_unit(used), _few_bands(used)]
    if region is not None:
        found += [_area_unit(used, region), _unweighted(used, region), *_thin_strata(region)]
    return [doubt for doubt in found if doubt]


def review(draws: Values) -> tuple[str, ...]:
    """Warnings, from the draws along one leading axis."""
    return *_spike(draws), *_unbounded(draws)


def _unbounded(draws: Values) -> tuple[str, ...]:
    if CLUMPING.name not in draws:
        return ()
    median, upper = np.quantile(draws["D"] / draws["D_covered"], [0.5, 0.975])
    if upper < _MOST_REACH * median:
        return ()
    return (
        "The transects barely bound D: they are too few for animals that are so clumped. Its upper "
        f"limit rests on the prior of {CLUMPING.name}, and its mean and sd are meaningless.",
    )


def _spike(draws: Values) -> tuple[str, ...]:
    """A warning, if the hazard rate would lose its shoulder but for the bound on its power."""
    if "z" not in draws or np.mean(draws["z"] < _NEAR_LEAST_SHAPE) < 0.3:
        return ()
    return (
        "The distances have a spike at 0, and no shoulder: z is about 1 or less, so N rests on its "
        "bound or its prior. Distances may have been rounded to 0, or animals drawn to the "
        "observer. Put the distances into bands with a wide first one, or use detection='HN'.",
    )


def _outlier(used: Selection) -> str:
    """The farthest twentieth may be dropped, as Buckland et al. (2001) advise."""
    data, distances = used.data, np.sort(used.data.distances)
    if used.layout.settings.right is not None or data.bands is not None or len(distances) < 10:
        return ""
    bulk = distances[-1 - max(len(distances) // 20, 1)]
    if not 0 < 2 * bulk < distances[-1]:
        return ""
    return (
        f"The default truncation rests on an outlier: {distances[-1]:g} {data.unit}, on line "
        f"{data._lines[np.argmax(data.distances)]}, where nearly all distances are within "
        f"{bulk:g}. A few far ones can decide the curve. Check it, or give truncation={bulk:g}."
    )


def _effort_unit(used: Selection) -> str:
    data = used.data
    if used.strip.power != 1 or data.effort is None:
        return ""
    if "effort_unit" in data._assumed and data.transects is not None:
        lengths = data.transects["effort"].to_numpy()
        in_doubt = lengths.max() < _LONGEST_LINE
        if data.effort_unit == "km":
            in_doubt = np.median(lengths) >= _LONGEST_LINE / 2
        if in_doubt:
            other = "km" if data.effort_unit == "m" else "m"
            return (
                f"The effort has no unit, and was taken to be in {data.effort_unit}: the lines are "
                f"then up to {lengths.max():g} {data.effort_unit} long. If it is in {other}, "
                f"density is out by 1,000 times: give read_distances effort_unit='{other}'. "
                f"If not, confirm it with effort_unit='{data.effort_unit}'."
            )
    # No survey's lines are, all together, shorter than a few widths of their strip.
    width = used.strip.right * KILOMETRES[data.unit]
    if data.effort_unit != "m" or data.effort * KILOMETRES["m"] > 5 * width:
        return ""
    return (
        f"The lines are {data.effort:g} m long in all, beside distances of up to "
        f"{used.strip.right:g} {data.unit}. If their length is in km, give read_distances "
        "effort_unit='km'."
    )


def _few_bands(used: Selection) -> str:
    settings = used.layout.settings
    if settings.curve != "HR" or "z" in settings.fixed or not used.data._measured.banded.all():
        return ""
    if len(band_edges(used.strip, used.data)) > 3:
        return ""
    return (
        "Two bands cannot give both sigma and z, so N rests on their priors. Use detection='HN', "
        "or fix z."
    )


def _area_unit(used: Selection, region: Region) -> str:
    strata = region.strata
    if strata.areas is None or "area_unit" not in used.data._assumed:
        return ""
    cover = strata.covered.sum() / strata.areas.sum()
    if _LEAST_COVER < cover < 1.5:
        return ""
    return (
        f"The areas have no unit, and were taken to be in km²: the transects then cover "
        f"{strata.covered.sum():.3g} km² of {strata.areas.sum():,.6g}. Check the units of both, "
        "and give read_distances area_unit='km2', 'ha' or 'm2'."
    )


def _unweighted(used: Selection, region: Region) -> str:
    """Strata whose weights are unknown, where those could matter."""
    strata = region.strata
    if len(strata.names) == 1:
        return ""
    if "efforts" in used.data._assumed:
        return (
            "The transects have no efforts of their own, so each was given an equal share. If they "
            "differ, the strata's densities are wrong: add a column effort."
        )
    rates = region.counts / strata.summed(strata.covered)
    if strata.areas is not None or abs(np.log(rates.mean() / (rates @ strata.weights))) < 0.1:
        return ""
    return (
        "The strata have no areas, and differ in both effort and density. D is right only if their "
        "efforts are in proportion to their areas. Add a column area, or report D_stratum."
    )


def _thin_strata(region: Region) -> list[str]:
    strata, found = region.strata, []
    names = np.array(strata.names)
    empty = region.counts == 0
    if empty.any():
        found.append(
            f"Nothing was seen in the stratum {listed(names[empty])}. The data give only an upper "
            "limit to its density: its estimate is that of half a detection."
        )
    lone = (strata.transects == 1) & ~region.cv_quantiles.any(axis=1)
    beyond_strips = strata.areas is not None and strata.areas.sum() > 2 * strata.covered.sum()
    if lone.any() and (beyond_strips or len(names) > 1):
        place = f"The stratum {listed(names[lone])}" if len(names) > 1 else "The region"
        found.append(
            f"{place} has one transect, so its interval {_LEFT_OUT}, which is usually most of the "
            "error. If you know that from other surveys, give a prior for transect_cv."
        )
    return found
