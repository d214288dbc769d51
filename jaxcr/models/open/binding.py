"""Join an open model to its data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcr.contracts import Offers
from jaxcr.contracts.integrated import Integrated
from jaxcr.data.histories import Histories
from jaxcr.design.abundance import COUNTS, NO_ABUNDANCE, Abundance, build_abundance
from jaxcr.design.arrays import pad, row_bucket
from jaxcr.design.parameters import build_space
from jaxcr.errors import ModelError
from jaxcr.models.base import NO_RECAPTURES, Bound
from jaxcr.models.covariates import RandomWalk, coded_as_numbers
from jaxcr.models.open import checks
from jaxcr.models.open.census import Census
from jaxcr.models.open.gibbs import as_blocks
from jaxcr.models.open.layout import Layout
from jaxcr.models.open.lines import (
    Lines,
    Records,
    fewest_lines,
    lacks_walks,
    never_seen,
    whole_lines,
)
from jaxcr.models.open.population import OpenPopulation, Structure
from jaxcr.models.open.settings import Settings
from jaxcr.models.variables import Carried, Variables, check_histories, read_variables


class Joined(NamedTuple):
    layout: Layout
    records: Records
    rows: np.ndarray  # The record of each row of the data.
    population: OpenPopulation
    priors: dict[str, str]


def bind(settings: Settings, data: Histories) -> Bound:
    layout, records, rows, population, priors = join(settings, data)
    given = layout, population.predictors, population.space.fixed
    checks.check_possible(*given, records.select(rows), data)
    marginal = Integrated.build(population)
    if settings.counted:
        marginal = Integrated.build(population := replace(population, census_nodes=marginal.grid))
    latent = settings.counted or population.hidden
    dims, coords = layout.labelled()
    terms = (name for grid in layout.linears.values() for name in grid.terms.places)
    bound = Bound(
        Offers(marginal, population if latent else None, as_blocks(layout, population)),
        priors,
        order=(*layout.grids, "N_t", "entries", *terms, *(k for k in priors if k not in COUNTS)),
        dims=dims,
        coords=coords,
        warnings=(*_doubts(layout, records), *checks.confounded(*given, records)),
        notes=_notes(layout),
    )
    return replace(bound, derive=Census.build(records).draw) if settings.counted else bound


def join(settings: Settings, data: Histories) -> Joined:
    layout, records = read_records(settings, data)
    (records, rows), variables = records.merged(), layout.variables
    spreads = records.carried.spreads(variables, records.counts)
    numbers = records.carried.filled(variables, spreads)
    declared, predictors = layout.declare(
        lambda grid: grid.sample(records.places, numbers, records.counts),
        *(spreads, settings.priors, settings.fixed),
    )
    space, words = build_space(declared, settings.priors, settings.fixed)
    words = {name: text for name, text in words.items() if not name.startswith("_")}
    words |= {
        k: own.in_words(settings.priors) for k, own in layout.shares.items() if k not in words
    }
    abundance: Abundance = NO_ABUNDANCE
    abundance_words: dict[str, str] = {}
    if settings.counted:
        seen = np.bincount(records.places[:, 0], records.counts)
        abundance, abundance_words = build_abundance(seen, settings.priors, settings.fixed)

    latent = (records.places < 0).any(axis=1) | np.isnan(records.statics).any(axis=1)
    latent |= lacks_walks(records) | bool(settings.effects)
    hidden, size = records.select(latent), row_bucket(latent.sum(), least=20, costly=160)
    statics = layout.described.statics
    logs = records.counts @ np.nan_to_num(records.statics)
    population = OpenPopulation(
        space=space,
        abundance=abundance,
        predictors=predictors,
        known=None if latent.all() else _known(layout, records.select(~latent)),
        hidden=whole_lines(layout, hidden, np.ones(latent.sum()), size) if latent.any() else None,
        counts=pad(hidden.counts, size * latent.any(), 0),
        missed=never_seen(layout) if settings.counted else None,
        census_nodes=None,
        log_jacobian=-np.sum(logs[: len(statics.names)] * statics.logged),
        structure=Structure(
            variables.statics,
            tuple(map(RandomWalk, variables.walks)),
            settings.effects,
            variables.sizes[0],
            tuple(layout.described.labels),
            bool(statics.names),
        ),
    )
    return Joined(layout, records, rows, population, abundance_words | words)


def read_records(settings: Settings, data: Histories) -> tuple[Layout, Records]:
    """With a record for each row of the data."""
    check_histories(data, one_state=not settings.has_states)
    caught = data.histories > 0
    marked = caught.cumsum(axis=1) > 0
    grouped = settings.counted or "group" in settings.request.names
    variables, carried = read_variables(settings.request, data, grouped, watched=marked)
    group = carried.places[:, 0]
    sampled = np.array([data.sampled[group == g].any(axis=0) for g in range(variables.sizes[0])])
    # An animal's own dots count only while it is marked and free.
    free = marked & (~data.removed[:, None] | (caught[:, ::-1].cumsum(axis=1)[:, ::-1] > 0))
    own = np.where(free, data.sampled, sampled[group])
    described = described_variables(settings, variables, carried)
    layout = Layout(settings, data.occasions, data.states, sampled, variables, described)
    if not settings.counted and not (free[:, :-1] & free[:, 1:]).any():
        raise ModelError("No animal was released before the last occasion, so none could survive.")
    return layout, Records(data.counts, *carried, data.histories, data.removed, own)


def described_variables(settings: Settings, variables: Variables, carried: Carried) -> Variables:
    """A covariate needs a distribution only if it is ever unknown, or the user speaks of one."""
    named = {*settings.priors, *settings.fixed}

    def wanted(names: tuple[str, ...], lacking: np.ndarray) -> tuple[str, ...]:
        asked = {f"{name}_{part}" for name in names for part in ("mean", "sd", "prob")} & named
        return names if settings.counted or lacking.any() or asked else ()

    labels = wanted(tuple(variables.labels), carried.places < 0)
    kept = *wanted(variables.statics.names, np.isnan(carried.statics)), *labels, *variables.walks
    kinds = {name: kind for name, kind in variables.kinds.items() if name in kept}
    return variables._replace(kinds=kinds, labels={k: variables.labels[k] for k in labels})


def _known(layout: Layout, records: Records) -> Lines:
    if layout.variables.statics.names or layout.variables.walks:
        return whole_lines(
            layout, records, records.counts, row_bucket(len(records.counts), costly=320)
        )
    return fewest_lines(layout, records)


def _notes(layout: Layout) -> tuple[str, ...]:
    unit = (
        "from one occasion to the next" if layout.settings.intervals is None else "per unit of time"
    )
    notes = [f"phi is the chance of surviving and staying in the study, {unit}"]
    if numbers := (*layout.variables.statics.names, *layout.variables.walks):
        notes.append(f"phi and p are shown at the seen animals' typical {' and '.join(numbers)}")
    return tuple(notes)


def _doubts(layout: Layout, records: Records) -> list[str]:
    settings, doubts = layout.settings, []
    for k, name in enumerate(layout.described.statics.names):
        if name not in settings.kinds and records.counts.sum() > 5:
            doubts.append(coded_as_numbers(name, records.statics[:, k]))
    if (records.histories > 0).sum(axis=1).max() == 1:
        bounded = not settings.counted or {"N", "N_group", "p"} & set(settings.fixed)
        plain = "There are no recaptures, so nothing tells death from a low chance of capture."
        doubts.append(plain if bounded else NO_RECAPTURES)
    return list(filter(None, doubts))
