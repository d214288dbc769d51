"""Several data sets in one fit. Their likelihoods multiply, and they share some parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxcr import families
from jaxcr.contracts.assessment import Assessment
from jaxcr.contracts.model import Bound, Model, Response, Revision, Simulator, StudyDesign, Truth
from jaxcr.data.tables.hints import as_texts
from jaxcr.errors import DataError, ModelError, listed, suggest
from jaxcr.individuals.truths import occasion_table, stand_in_truth
from jaxcr.models.joint.assessment import assess
from jaxcr.models.joint.binding import bind
from jaxcr.models.joint.counts import Counts, rate_of
from jaxcr.models.joint.joined import OF_THE_POPULATION, Joined
from jaxcr.models.joint.pooling import (
    Planned,
    is_about,
    owners_of,
    pooled,
    prefixed,
    unprefixed,
    within,
)
from jaxcr.models.joint.simulation import simulator
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.priors import Fixed, Priors


@dataclass(frozen=True, repr=False)
class Joint(Model[Mapping[str, Any]]):
    """Models of independent data sets, which share some parameters. It is fitted to a dict of data.

    A shared parameter keeps its name, and so does one that a part of `Counts` uses. Any other takes
    its part's name before it, as in `east_p`. Parts are aligned by their years and other labels.

    Args:
        parts: The models by name. The data, and the design of a simulation, have the same keys.
        shared: The parameters that are the same in every part that has them. Each has one formula.
        priors, fixed: Under the joint model's names. The parts' own hold too.

    Example:
        >>> joint = jaxcr.Joint({"east": jaxcr.CJS(), "west": jaxcr.CJS()}, shared=["phi"])
        >>> truth = {"phi": 0.7, "east_p": 0.3, "west_p": 0.6}
        >>> jaxcr.fit(joint, jaxcr.simulate(joint, truth, occasions=5, releases=40), seed=1)
    """

    parts: Mapping[str, Model]
    shared: Sequence[str] = ()

    _source = ("Besbeas et al. 2002", "Biometrics 58: 540-547")
    _title = "a joint model, whose likelihood is the product of those of its parts"
    _instead_of_total = "Its draws have each part's, under that part's name."
    _in_conflict: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("parts")
        object.__setattr__(self, "parts", {k: _checked_part(k, x) for k, x in self.parts.items()})
        object.__setattr__(self, "shared", tuple(dict.fromkeys(as_texts(self.shared))))
        self._freeze("parts")
        if not self.parts:
            raise ModelError("A Joint needs its parts, like {'east': CJS(), 'west': CJS()}.")
        for key in self.parts:
            for other in (other for other in self.parts if other.startswith(f"{key}_")):
                raise ModelError(
                    f"The part {other!r} begins as the names of {key!r} do. Rename it."
                )
        self._check_names({**self.priors, **self.fixed})

    def _bind(self, data: Mapping[str, Any]) -> Bound:
        return bind(self._join(data), self._revised)

    def _assess(self, data: Mapping[str, Any]) -> Assessment:
        return assess(self._join(data))

    def _join(self, data: Mapping[str, Any]) -> Joined:
        if not isinstance(data, Mapping) or data.keys() - self.parts.keys():
            is_dict = isinstance(data, Mapping)
            given = f"one for {listed(data)}" if is_dict else f"a {type(data).__name__}"
            raise DataError(
                f"This Joint takes a dict of data for {listed(self.parts)}, not {given}."
            )

        def make(key: str, model: Model) -> tuple[Bound, Any]:
            bound = model._bind(data.get(key))
            return bound, bound.parameters and bound.parameters.layout

        models, bounds, _, pool = self._planned(
            make, lambda k: data[k].covariates.assign(time=data[k].years)
        )
        return Joined(models, data, bounds, pool, tuple(self.shared), self._in_conflict)

    def _simulator(self, truth: Truth, design: StudyDesign) -> Simulator:
        self._check_names(truth)
        planned = self._designed(design, lambda key, _: {**truth, **self._own(key, truth)})
        own = {key: self._own(key, truth) | self._alike(truth, key, planned) for key in self.parts}
        return simulator(
            planned, truth, own, {key: self._design(key, design) for key in self.parts}
        )

    def _truths(self, design: StudyDesign, count: int, rng: np.random.Generator) -> list[dict]:
        models, _, _, pool = self._designed(design, lambda _, model: stand_in_truth(model))
        truths = pool.layout.truths(count, rng) if pool.owners else [{} for _ in range(count)]
        for key, model in models.items():
            with within(key):
                each = model._truths(self._design(key, design), count, rng)
            for truth, own in zip(truths, each, strict=True):
                truth |= {self._name(key, k): x for k, x in own.items() if not pool.has(k, key)}
        return truths

    def _predict(
        self,
        data: Mapping[str, Any],
        draws: Mapping[str, np.ndarray],
        new: pd.DataFrame,
        name: str | None = None,
    ) -> np.ndarray:
        responses = {response.label: response for response in self._responses(data)}
        if (name := name or next(iter(responses), "")) not in responses:
            raise ModelError(f"This model has no formula for {name!r}. {suggest(name, responses)}")
        return responses[name].values(draws, new)

    def _responses(self, data: Mapping[str, Any]) -> list[Response]:
        joined = self._join(data)
        found = joined.pool.layout.responses(joined.rate_map)

        def values(key: str, own: Response, draws: Values, new: pd.DataFrame) -> np.ndarray:
            return own.values(joined.as_drawn(key, draws), new)

        for key, model in joined.models.items():
            for own in model._responses(data.get(key)):
                if own.predictor.name not in joined.parts[key].naming.pooled:
                    label = prefixed(key, own.label)
                    found.append(own._replace(label=label, values=partial(values, key, own)))
        return found

    def _answers(self, data: Mapping[str, Any]) -> dict[str, str]:
        """The population comes first, and then what is shared."""
        keys = sorted(self.parts, key=lambda key: not isinstance(self.parts[key], Counts))
        has_population = isinstance(self.parts[keys[0]], Counts)
        kept, own = {*self._common, *(OF_THE_POPULATION if has_population else ())}, {}
        common: dict[str, str] = {}
        for key in keys:
            for name, text in self.parts[key]._answers(data.get(key)).items():
                own[prefixed(key, name)] = f"{text}, in {key}"
                common |= {name: text} if name in kept and name not in common else {}
        return common | own

    def _implied(self, truth: Truth, design: StudyDesign) -> dict[str, Any]:
        each = (
            (key, x._implied(self._own(key, truth), self._design(key, design)))
            for key, x in self.parts.items()
        )
        return {prefixed(key, name): x for key, own in each for name, x in own.items()}

    def _drawable(self) -> "Joint":
        return replace(self, parts={key: part._drawable() for key, part in self.parts.items()})

    def _meanings(self) -> dict[str, object]:
        return {
            self._name(key, k): x
            for key, part in self.parts.items()
            for k, x in part._meanings().items()
        }

    def _is_set(self, argument: str) -> bool:
        key, _, own = argument.partition(".")
        return self.parts[key]._is_set(own)

    def _settings(self) -> dict[str, Any]:
        parts = {k: {"family": type(x).__name__, **x._settings()} for k, x in self.parts.items()}
        return super()._settings() | {"parts": parts}

    def _every_setting(self) -> dict[str, Any]:
        parts = {
            k: {"family": families.saved_as(x), **x._every_setting()} for k, x in self.parts.items()
        }
        return super()._every_setting() | {"parts": parts}

    def _shown(self) -> dict[str, str]:
        return super()._shown() | {"parts": repr(dict(self.parts))}

    def _form(self) -> str:
        parts = ", ".join(f"{key!r}: {part._form()}" for key, part in self.parts.items())
        return f"Joint({{{parts}}}{f', shared={list(self.shared)}' * bool(self.shared)})"

    @property
    def _common(self) -> set[str]:
        """The rates that are known by their own names."""
        each = (x._borrowed for x in self.parts.values() if isinstance(x, Counts))
        return {*self.shared, *(rate_of(cell) for cells in each for cell in cells)}

    def _name(self, key: str, own: str) -> str:
        return own if any(is_about(rate, own) for rate in self._common) else prefixed(key, own)

    def _own(self, key: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those that are of one part alone, under its own names."""
        each = ((unprefixed(key, name), x) for name, x in values.items())
        return {name: x for name, x in each if name}

    def _check_names(self, values: Mapping[str, Any]) -> None:
        for name in values:
            if not any(is_about(start, str(name)) for start in (*self._common, *self.parts)):
                raise ModelError(
                    f"{name!r} is not shared, so it needs its part's name before it, as in "
                    f"{prefixed(next(iter(self.parts)), str(name))!r}."
                )

    def _design(self, key: str, design: StudyDesign) -> dict[str, Any]:
        """What is not under a part's name is for all of them."""
        own = design.get(key, {})
        if not isinstance(own, Mapping):
            raise ModelError(
                f"The design of {key} is a dict, like {{'occasions': 5}}, not {own!r}."
            )
        return {name: x for name, x in design.items() if name not in self.parts} | dict(own)

    def _designed(self, design: StudyDesign, truth: Callable[[str, Any], Truth]) -> Planned:
        def make(key: str, model: Model) -> tuple[None, Any]:
            return None, model._layout(
                {**model.fixed, **truth(key, model)}, self._design(key, design)
            )

        def years(key: str) -> pd.DataFrame:
            table = occasion_table(self._design(key, design))
            return table.assign(time=np.arange(1, len(table) + 1))

        return self._planned(make, years)

    def _planned(
        self, make: Callable[[str, Model], tuple[Any, Any]], years: Callable[[str], pd.DataFrame]
    ) -> Planned:
        """Lay out each part, and again if their rates call for a change in it.

        Args:
            make: For a part, its `Bound` and its `Layout`. Either may be None.
            years: For a part of `Counts`, a row for each year: its `time` and covariates.
        """
        models, made, layouts, intervals = dict(self.parts), {}, {}, []

        def lay_out(key: str, priors: Priors, fixed: Fixed, **changes: Any) -> None:
            model = models[key]
            with within(key):
                said = {"priors": {**model.priors, **priors}, "fixed": {**model.fixed, **fixed}}
                models[key] = replace(model, **said, **changes)
                made[key], layout = make(key, models[key])
            layouts.update({key: layout} if layout else {})

        for key in models:
            lay_out(key, self._own(key, self.priors), self._own(key, self.fixed))
        owners = owners_of(models, self.shared, layouts)
        for key, name in (pair for names in owners.values() for pair in names.items()):
            if layouts[key].predictors[name].parameter.per_unit_time:
                intervals.append(layouts[key].typical_interval)
                # Its formula is then per unit of time, so that parts may differ in their intervals.
                if intervals[-1] != 1 and not layouts[key].has_survival_per_unit:
                    lay_out(key, {}, {}, typical_interval=1)
        tables = {key: years(key) for key, model in models.items() if isinstance(model, Counts)}
        interval = float(np.median(intervals or 1))
        planned = Planned(
            models,
            made,
            layouts,
            pooled(self, models, self.shared, owners, layouts, tables, interval),
        )
        for key in models:
            priors, fixed = (self._alike(x, key, planned) for x in (self.priors, self.fixed))
            if priors or fixed:
                lay_out(key, priors, fixed)
        return planned

    def _alike(self, values: Mapping[str, Any], key: str, planned: Planned) -> dict[str, Any]:
        """Those for a part's shared parameters that have no formula, such as a matrix of moves."""

        def is_of(key: str, name: str) -> bool:
            names = planned.layouts[key].names if key in planned.layouts else self.parts[key].priors
            return name.partition("[")[0] in names

        is_common = {name: any(is_about(rate, name) for rate in self._common) for name in values}
        left = [name for name in values if is_common[name] and not planned.pool.has(name)]
        for name in (name for name in left if not any(is_of(other, name) for other in self.parts)):
            raise ModelError(f"No part of this model has {name!r}.")
        return {name: values[name] for name in left if is_of(key, name)}

    def _revised(self, key: str, revision: Revision) -> Revision:
        parts = {**self.parts, key: replace(self.parts[key], **revision.arguments)}
        reason, unless = revision.reason, revision.unless_given
        return revision._replace(
            arguments={"parts": parts},
            reason=reason and f"in {key}, {reason}",
            unless_given=unless and f"{key}.{unless}",
        )


def _checked_part(key: object, part: object) -> Model:
    """A file holds a part as its family and its arguments."""
    if isinstance(part, Mapping):
        settings = dict(part)
        part = families.named(settings.pop("family", None)).model_class(**settings)
    if not (isinstance(key, str) and key.isidentifier() and key[0] != "_"):
        raise ModelError(f"The name of a part is one word, such as 'east', not {key!r}.")
    if not isinstance(part, Model) or isinstance(part, Joint):
        raise ModelError(
            f"The part {key} must be a model such as CJS(), and no Joint; not {part!r}."
        )
    return part
