"""Yearly counts of a population, whose stages follow matrices in the rates of a joint model."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxcr.contracts import Offers
from jaxcr.contracts.assessment import Assessment, Itemised, Tally
from jaxcr.contracts.model import Bound, Model, Response, Simulator, StudyDesign, Truth
from jaxcr.data.tables.hints import as_texts
from jaxcr.data.yearly import YearlyCounts
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.individuals.truths import check_design, occasion_table
from jaxcr.models.joint import kalman
from jaxcr.models.joint.dynamics import Counted, Dynamics, by_year
from jaxcr.models.joint.tables import Lent, TableLayout, cell_table, design_data_of
from jaxcr.models.written_matrices import parsed, written
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.formula import parse_formula
from jaxcr.parameters.parameter import Parameter
from jaxcr.parameters.settings import Settings
from jaxcr.parameters.space import Declaration, rounded

_CELL = re.compile(r"(?<![\w.])([^\W\d]\w*)(?:\s*\[([^]]*)\])?")
_ADVICE = "Try (1 | time) in the rates' formulas, a rate of immigration, or another error=."
_FEWEST = 3  # Animals, down to which the filter agrees with an exact sum

Written = Sequence[Sequence[str | float]] | Callable[..., Any]


class _Counting(NamedTuple):
    layout: TableLayout
    target: Counted
    priors: dict[str, str]
    itemised: Itemised


@dataclass(frozen=True, repr=False)
class Counts(Model[YearlyCounts]):
    """A population in stages, and what `read_counts` returns of it. It is a part of a `Joint`.

    Each matrix has a row for each stage that animals are in, and a column for each that they add to
    a year later. An entry is a number, or arithmetic on the rates. One that differs by anything but
    time is named by its other labels, as `phi[0]` and `young[adult]` are. The draws have `N_t`, by
    year and stage, and `growth`.

    Args:
        stages: Their names.
        survival: The chances of living into each stage, which sum to 1 at most in each row.
        recruitment: The mean recruits for each animal, by birth or by immigration.
        counted: The stages that are in the counts. By default, all.
        error: How a count differs from their sum: "lognormal" or "normal", with an `sd`; "poisson".
        noise: Whether survivors and recruits vary by chance, or are just as many as expected.
        parameters: A formula for each rate of its own, in `time`, `Time` and the table's columns.
            It is a chance if it is in `survival`, and otherwise any positive number.
        priors, fixed: For those, `sd`, and the first year's `first_size` (the sum of the counted
            stages) and `first_shares` (of all the stages).

    Example:
        >>> survival, recruitment = [["phi"]], [["young / 2 * first"]]
        >>> jaxcr.Counts(["adult"], survival, recruitment, parameters={"first": "~ 1"})
    """

    stages: Sequence[str]
    survival: Written
    recruitment: Written
    counted: Sequence[str] | None = None
    error: str = "lognormal"
    noise: bool = True
    parameters: Mapping[str, str] | None = None

    _title = "a state-space model of the counts"
    _source = ("Besbeas et al. 2002", "Biometrics 58: 540-547")
    _instead_of_total = "Its draws have N_t."

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("parameters")
        stages = as_texts(self.stages)
        counted = stages if self.counted is None else as_texts(self.counted)
        if not counted or len(set(stages)) < len(stages):
            raise ModelError(
                "stages= and counted= are lists of names, each of which is there once."
            )
        for stage in set(counted) - set(stages):
            raise ModelError(
                f"counted= names {stage!r}, which is no stage. {suggest(stage, stages)}"
            )
        error = str(self.error).lower()
        if error not in kalman.ERRORS:
            raise ModelError(f"error= cannot be {self.error!r}. {suggest(error, kalman.ERRORS)}")
        for name, value in {"stages": stages, "counted": counted, "error": error}.items():
            object.__setattr__(self, name, value)
        for name in "survival", "recruitment":
            given = getattr(self, name)
            rates = list(inspect.signature(given).parameters) if callable(given) else []
            object.__setattr__(self, name, written(name, given, rates, (len(stages),) * 2))
        for name in self._own.keys() - set(map(rate_of, self._dynamics.cells)):
            raise ModelError(f"{name} is in parameters=, but in neither matrix.")

    @cached_property
    def _dynamics(self) -> Dynamics:
        cells: dict[str, None] = {}

        def quoted(found: re.Match) -> str:
            labels = [label.strip(" '\"") for label in (found[2] or "").split(",")]
            cells[cell := found[1] + (f"[{', '.join(labels)}]" if found[2] else "")] = None
            return f"`{cell}`"

        survival, recruitment = (
            tuple(
                parsed(name, [_CELL.sub(quoted, x) for x in row], cells)
                for row in getattr(self, name)
            )
            for name in ("survival", "recruitment")
        )
        counted = tuple(stage in (self.counted or ()) for stage in self.stages)
        dynamics = Dynamics(
            survival, recruitment, tuple(cells), counted, self.error, bool(self.noise)
        )
        _check_matrices(dynamics, self.stages)
        return dynamics

    @property
    def _own(self) -> dict[str, Parameter]:
        entries = np.ravel(np.array(self.survival, object))
        chances = {found[1] for text in entries for found in _CELL.finditer(str(text))}
        return {
            k: Parameter(k, "logit" if k in chances else "log", "interval", k)
            for k in self.parameters or ()
        }

    @property
    def _borrowed(self) -> list[str]:
        """The cells that it needs of other parts."""
        return [cell for cell in self._dynamics.cells if rate_of(cell) not in self._own]

    def _bind(self, data: YearlyCounts) -> Bound:
        layout, target, priors, itemised = self._join(data)
        (dims, coords), years = layout.labelled, data.years.tolist()
        dims = dims | {
            "N_t": ("year", "stage"),
            "growth": ("interval",),
            "first_shares": ("stage",),
        }
        coords = coords | {"year": years, "stage": list(self.stages), "interval": years[:-1]}
        return Bound(
            *(Offers(target), priors, (*self._own, *priors, "N_t", "growth"), dims, coords),
            parameters=layout.for_likelihood(target.rate_map),
            derive=target.derive,
            review=partial(_about_the_sizes, self._dynamics),
            itemised=itemised,
            refusal=self._lacking,
        )

    def _assess(self, data: YearlyCounts) -> Assessment:
        counted, is_made = np.array(self._dynamics.counted, float), np.isfinite(data.counts)

        def replicate(draw: Values, rng: np.random.Generator) -> YearlyCounts:
            sd = {"sd": 0.0, **self.fixed, **draw}["sd"]
            return replace(
                data, counts=kalman.with_error(draw["N_t"] @ counted, sd, self.error, rng)
            )

        def tallies(study: YearlyCounts) -> dict[str, Tally]:
            tally = Tally(study.counts[is_made].clip(0), "count", "year", data.years[is_made])
            return {
                "counts": tally,
                "runs in the counts": tally._replace(statistic=_autocorrelation),
            }

        return Assessment(
            subject="the counts" if self.error == "poisson" else "the counts, as measures",
            records=(np.nan_to_num(data.counts, nan=-1),),
            itemised=self._join(data).itemised,
            replicate=replicate,
            tallies=tallies,
            advice=dict.fromkeys(["counts", "runs in the counts"], _ADVICE),
        )

    def _layout(self, truth: Truth, design: StudyDesign) -> TableLayout:
        return self._laid_out(_blank(design))

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        """In a joint model, the truth has the other parts' rates by year."""
        lent = {key: truth[key] for key in map(by_year, self._borrowed) if key in truth}
        if len(lent) < len(self._borrowed):
            raise ModelError(self._lacking)
        own, blank = {k: x for k, x in truth.items() if k not in lent}, _blank(design)
        layout = replace(self, priors={}, fixed={**self.fixed, **own})._laid_out(blank)
        return partial(self._simulate, layout, layout.true_values()[0] | lent, blank)

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        return self._layout({}, design).truths(count, rng)

    def _predict(
        self, data: YearlyCounts, draws: Mapping[str, np.ndarray], new: pd.DataFrame
    ) -> np.ndarray:
        raise ModelError("Counts predict nothing by themselves. Use the fit's forecast.")

    def _responses(self, data: YearlyCounts) -> list[Response]:
        layout, target, *_ = self._join(data)
        return layout.responses(target.rate_map)

    def _answers(self, data: YearlyCounts) -> dict[str, str]:
        return {
            "N_t": "Animals by year and stage",
            "growth": "Population growth per year",
        } | dict.fromkeys(self._own, "A rate of the population's own")

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | ({} if self.noise else {"noise": False})

    @property
    def _lacking(self) -> str:
        if not self._borrowed:
            return ""
        return (
            f"These Counts need {listed(dict.fromkeys(map(rate_of, self._borrowed)))}. Make them a "
            "part of a Joint whose other parts have those, or name them in parameters=."
        )

    def _laid_out(self, data: YearlyCounts) -> TableLayout:
        if not isinstance(data, YearlyCounts):
            raise DataError(
                f"Counts takes what jaxcr.read_counts returns, not a {type(data).__name__}."
            )
        formulas = {name: parse_formula(text) for name, text in (self.parameters or {}).items()}
        settings = Settings(formulas=formulas, kinds={}, priors=self.priors, fixed=self.fixed)
        table = data.years[:-1], data.covariates[:-1], data._problems
        predictors = [
            settings.predictor(rate, design_data_of(formulas[k], settings, *table)[0])
            for k, rate in self._own.items()
        ]
        return TableLayout.of(
            settings, predictors, *self._declared(data.counts[np.isfinite(data.counts)])
        )

    def _declared(self, counts: np.ndarray) -> list[Declaration]:
        first, typical = (rounded(x, x) for x in np.maximum([counts[:3].mean(), counts.mean()], 1))
        stages, size = len(self.stages), partial(dist.LogNormal, rounded(np.log(first), 1), 1.5)
        declared = [Declaration("first_size", np.array(first), size, low=0, scaled=True)]
        if stages > 1:
            even = np.full(stages, 1 / stages)
            declared.append(
                Declaration(
                    "first_shares",
                    even,
                    partial(dist.Dirichlet, np.ones(stages)),
                    simplex=True,
                    usually=even,
                )
            )
        if self.error != "poisson":
            unit = typical if self.error == "normal" else 1.0
            declared.append(
                Declaration(
                    "sd",
                    np.array(unit / 5),
                    partial(dist.HalfNormal, unit),
                    low=0,
                    knee=unit / 20,
                    scaled=self.error == "normal",
                )
            )
        return declared

    def _join(self, data: YearlyCounts) -> _Counting:
        layout, is_made = self._laid_out(data), np.isfinite(data.counts)
        counts = np.where(is_made, data.counts, np.ceil(np.nanmean(data.counts)))
        is_wrong = {"lognormal": counts <= 0, "poisson": counts % 1 > 0}.get(
            self.error, counts != counts
        )
        for year, count in zip(data.years[is_wrong], counts[is_wrong], strict=True):
            raise DataError(
                f"The count of {year} is {count:g}, which a {self.error} count cannot be. Choose "
                "another error=, such as 'normal'."
            )
        levels = {k: 0.0 if x.link == "logit" else -2.0 for k, x in self._own.items()}
        space, words, rate_map = layout.fitted(levels, dict.fromkeys(self._own, 0.0))
        target = Counted(
            space, rate_map, counts, is_made, self._own_rates(layout, data.years), self._dynamics
        )
        rows, sources = np.flatnonzero(is_made), partial(layout.sources, rate_map, space.fixed)
        itemised = Itemised(
            target,
            pd.Series(1, data.years[rows]),
            rows,
            0 * rows,
            sources,
            Counted.log_records,
            ("first_shares",),
        )
        return _Counting(layout, target, words, itemised)

    def _own_rates(self, layout: TableLayout, years: np.ndarray) -> tuple[Lent, ...]:
        cells = (cell for cell in self._dynamics.cells if rate_of(cell) in self._own)
        return tuple(lent_by_year(layout, cell, years) for cell in cells)

    def _simulate(
        self, layout: TableLayout, values: Values, blank: YearlyCounts, rng: np.random.Generator
    ) -> YearlyCounts:
        values, dynamics = layout.with_effects(values, rng), self._dynamics
        vectors = {name: predictor.vector(values) for name, predictor in layout.predictors.items()}
        values |= {lent.key: lent(vectors, xp=np) for lent in self._own_rates(layout, blank.years)}
        sizes = [np.asarray(dynamics.first_sizes(values))]
        rates = dynamics.rates(values, len(blank.years) - 1, np)
        for living, born in zip(*dynamics.matrices(rates, np), strict=True):
            sizes.append(kalman.next_year(sizes[-1], living, born, dynamics.is_noisy, rng))
        totals = np.array(sizes) @ dynamics.counted
        return replace(
            blank, counts=kalman.with_error(totals, values.get("sd", np.zeros(())), self.error, rng)
        )


def rate_of(cell: str) -> str:
    return cell.partition("[")[0]


def cells_by_year(layout: TableLayout, cell: str, years: np.ndarray) -> pd.DataFrame:
    """The rows of a rate's `cell_table` that are meant, for each year but the last."""
    predictor = layout.predictors[rate := rate_of(cell)]
    table, axes = cell_table(predictor), [axis for axis in predictor.axes if axis != "time"]
    names = [
        rate + (f"[{', '.join(map(str, row))}]" if axes else "") for row in table[axes].to_numpy()
    ]
    if cell not in names:
        varies = f"differs by {listed(axes)}" if axes else "has no labels but the years'"
        raise ModelError(f"The matrices have {cell}, but {rate} {varies}. {suggest(cell, names)}")
    table = table[np.array(names) == cell]
    rows = pd.Index(table["time"]).get_indexer(years[:-1]) if "time" in table else 0 * years[:-1]
    return table.iloc[rows]


def lent_by_year(layout: TableLayout, cell: str, years: np.ndarray) -> Lent:
    predictor = layout.predictors[rate := rate_of(cell)]
    design = predictor.at(layout.typical).reshape(predictor.design_data.size, -1)
    rows = cells_by_year(layout, cell, years).index.to_numpy()
    return Lent(design[rows], by_year(cell), rate, predictor.link.name)


def _blank(design: StudyDesign) -> YearlyCounts:
    check_design(design, ["occasions"], ["occasion_covariates"])
    covariates = occasion_table(design)
    if len(covariates) < 2:
        raise ModelError("Counts need two or more occasions.")
    years = np.arange(1, len(covariates) + 1)
    return YearlyCounts(years=years, covariates=covariates, counts=np.ones(len(years)))


def _check_matrices(dynamics: Dynamics, stages: Sequence[str]) -> None:
    """Wherever the rates lie between 0 and 1."""
    rates = np.random.default_rng(0).uniform(size=(200, len(dynamics.cells)))
    survival, recruitment = dynamics.matrices(rates, np)
    is_wrong = (survival.sum(axis=-1) > 1 + 1e-9) | (np.minimum(survival, recruitment) < 0).any(-1)
    for stage in np.array(stages)[is_wrong.any(axis=0)]:
        raise ModelError(
            f"In the row of the stage {str(stage)!r}, an entry can be below 0, or survival= can "
            "sum to "
            "over 1. A row is what becomes of that stage, so it is a column of a Leslie matrix."
        )


def _about_the_sizes(dynamics: Dynamics, draws: Values) -> tuple[str, ...]:
    median, upper = np.quantile(draws["N_t"] @ dynamics.counted, [0.5, 0.975], axis=0)
    reach, doubts = np.max(upper / np.maximum(median, 1)), []
    if reach > 8:
        doubts.append(
            f"The data barely bound the population: its interval reaches {reach:,.0f} times its "
            "median, and that limit rests on the priors."
        )
    if dynamics.is_noisy and median.min() < _FEWEST:
        doubts.append(
            f"The counted stages fall under {_FEWEST} animals. So few are only roughly summed out, "
            "and the chance that they died out is not to be relied on."
        )
    return tuple(doubts)


def _autocorrelation(counts: np.ndarray) -> np.ndarray:
    """Of each one's gaps from the replicates' mean, from one count to the next."""
    gaps = np.sqrt(counts) - np.sqrt(counts[1:]).mean(axis=0)
    return np.sum(gaps[:, 1:] * gaps[:, :-1], axis=1) / (np.sum(gaps**2, axis=1) + 1e-300)
