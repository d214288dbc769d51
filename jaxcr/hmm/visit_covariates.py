"""The covariates of sites that change: with a value for each visit, or for each season."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcr.data.histories.container import Histories, by_occasion, time_varying
from jaxcr.errors import DataError
from jaxcr.hmm.settings import OpenSettings
from jaxcr.individuals.variables import matching


def with_visit_covariates(settings: OpenSettings, data: Histories) -> Histories:
    """With a value at every visit for each that a formula uses, made up where none is needed."""
    covariates, of_visits = data.covariates, time_varying(data)
    seasons = np.repeat(np.arange(len(settings.secondary)), settings.secondary)
    of_seasons = by_occasion(covariates, tuple(range(1, len(settings.secondary) + 1)))
    for name in settings.names:
        stem = matching(name, [*covariates, *of_visits, *of_seasons])
        if stem is None or stem in covariates:
            continue
        columns = of_visits.get(stem) or [of_seasons[stem][season] for season in seasons]
        values = data.covariates[columns].to_numpy(copy=True)
        is_missing = pd.isna(values)
        for row, visit in np.argwhere(is_missing & _needed(settings, name, data.sampled)):
            raise DataError(
                f"{data._origin.where(row, columns[visit])} is missing, but the formula needs it. "
                "Give a value; or, if it is for p alone, write that visit as not made, with a dot."
            )
        known = np.sort(values[~is_missing])
        values[is_missing] = known[len(known) // 2]
        names = of_visits.get(stem) or [f"{stem}{visit + 1}" for visit in range(len(seasons))]
        filled = pd.DataFrame(values, covariates.index, names, dtype=values.dtype)
        covariates = covariates.drop(columns=columns).join(filled)
    return replace(data, covariates=covariates)


def _needed(settings: OpenSettings, name: str, is_made: np.ndarray) -> np.ndarray:
    """(sites, visits). A change between seasons has the values of the last visit before it."""
    visits = np.arange(is_made.shape[1])
    at_an_end = np.isin(visits, np.cumsum(settings.secondary)[:-1] - 1)
    by_kind = {"capture": is_made, "start": visits == 0, "move": at_an_end}
    uses = (
        rate for rate in settings.rates.values() if name in settings.formulas[rate.name].variables
    )
    return np.any(np.broadcast_arrays(*(by_kind[rate.acts] for rate in uses)), axis=0)
