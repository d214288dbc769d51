"""What a column of numbers is taken to be, where the user has not said: codes, or not normal."""

import re
from collections.abc import Mapping

import numpy as np

from jaxcr.contracts.model import Revision
from jaxcr.errors import listed
from jaxcr.individuals.variables import Carried, Variables
from jaxcr.parameters.arrays import distinct_rows
from jaxcr.parameters.settings import Settings

_KINDS_OF_THING = (
    "site plot subplot observer obs grid station trap camera transect location locality block "
    "colony pond lake river stream island patch region zone stratum habitat team crew pack herd "
    "population family sex species treatment"
)
_NAMES_A_LABEL = re.compile(
    rf"({'|'.join(_KINDS_OF_THING.split())})[\W_]*(no|nr|num|number|id|code|type)?\W*"
    r"|(.*[\W_])?(id|code|type|category)",
    re.IGNORECASE,
)
_NOTABLE = 0.5  # A skewness. It bends the tail in which the unseen animals lie.
_BEYOND_CHANCE = 20.0  # Of Jarque and Bera's statistic: a few normal samples in a thousand.


def codes_as_labels(settings: Settings, numbers: Mapping[str, np.ndarray]) -> list[Revision]:
    """Whole numbers under a header such as site, unless the user has treated them as amounts.

    Args:
        numbers: The values of each variable that is taken as a number.
    """
    factors = [factor for formula in settings.formulas.values() for factor in formula.factors]
    computed = {
        name for factor in factors if factor.kind != "variable" for name in factor.variables
    }
    bare = {factor.variables[0] for factor in factors if factor.kind == "variable"} - computed
    codes = [
        name
        for name, values in numbers.items()
        if name in bare
        and name not in settings.kinds
        and _NAMES_A_LABEL.fullmatch(name)
        and not np.nansum(values % 1)
        and not any(
            parameter.startswith(f"{name}_") or parameter.endswith(f"_{name}")
            for parameter in settings.given
        )
    ]
    if not codes:
        return []
    reason = f"the numbers of {listed(codes)} are taken as labels; for a slope, write I({codes[0]})"
    kinds = {**settings.kinds, **dict.fromkeys(codes, "categorical")}
    return [Revision({"covariates": kinds}, reason, keeps_meanings=False)]


def as_empirical(
    settings: Settings, variables: Variables, carried: Carried, why: str
) -> Revision | None:
    """Unless a value is unknown, or the user has said anything that needs a distribution."""
    priors, fixed, given = settings.priors, settings.fixed, settings.given
    unnamed = [name for name in variables.kinds if name not in settings.kinds]
    if (
        not unnamed
        or variables.walks
        or (carried.label_index < 0).any()
        or np.isnan(carried.statics).any()
        or set(settings.kinds.values()) - {"categorical"}
        or any(name.startswith(f"{covariate}_") for name in given for covariate in variables.kinds)
        or any(name in fixed or str(priors.get(name, "1/N")) != "1/N" for name in ("N", "N_group"))
    ):
        return None
    kinds = {**settings.kinds, **dict.fromkeys(unnamed, "empirical")}
    return Revision({"covariates": kinds}, f"no distribution is assumed, since {why}", False)


def where_not_normal(
    settings: Settings, variables: Variables, carried: Carried, counts: np.ndarray
) -> list[Revision]:
    """The empirical distribution; or else, where that cannot be had, a likelier one."""
    classes = distinct_rows(carried.label_index)[1]
    for name, values in zip(variables.statics.names, carried.statics.T, strict=False):
        if name in settings.kinds or any(
            parameter.startswith(f"{name}_") for parameter in settings.given
        ):
            continue
        known = ~np.isnan(values)
        values, sample = values[known], (counts[known], classes[known])
        has_two_values, departure = len(np.unique(values)) == 2, _departure(values, *sample)
        is_plain = departure > _NOTABLE and sample[0].sum() * departure**2 / 6 > _BEYOND_CHANCE
        if not (has_two_values or is_plain):
            continue
        why = f"{name} is not normal"
        if empirical := as_empirical(settings, variables, carried, why):
            return [empirical]
        if values.min() > 0 and _departure(np.log(values), *sample) < departure / 2:
            kinds = {**settings.kinds, name: "lognormal"}
            return [
                Revision({"covariates": kinds}, f"{name} is skewed, so lognormal", False, False)
            ]
    return []


def _departure(values: np.ndarray, counts: np.ndarray, classes: np.ndarray) -> float:
    """From the normal, within classes: the root of skewness² + excess kurtosis² / 4."""
    means = np.bincount(classes, counts * values) / np.bincount(classes, counts).clip(1)
    gaps = values - means[classes]
    gaps /= np.sqrt(np.average(gaps**2, weights=counts)) + 1e-300
    third, fourth = (np.average(gaps**power, weights=counts) for power in (3, 4))
    return float(np.hypot(third, (fourth - 3) / 2))
