"""Sets of models, and their fits to one data set."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

from tqdm import tqdm

from jaxcr.api.arguments import checked_schedule
from jaxcr.api.fit import Fit, as_fit
from jaxcr.api.sampling import sample_settled, settle
from jaxcr.contracts.model import Model
from jaxcr.errors import ModelError, suggest
from jaxcr.inference import policy
from jaxcr.inference.device import alone
from jaxcr.inference.hardware import (
    CPU,
    Scope,
    entering,
    hardware,
    requested,
    running_on,
    with_one_numpy_thread,
)
from jaxcr.inference.placement import placed, quicker_for

_MOST_MODELS = 1_000
_FOR_A_VARIABLE = {"mixtures": {"mixture"}, "initial_age": {"age", "Age"}}

Result = TypeVar("Result")


def model_set(family: type[Model], **arguments: Any) -> dict[str, Model]:
    """A model for every combination of the arguments, for `compare`.

    Args:
        family: Such as `CJS`.
        arguments: The family's own. A list gives the choices for one, and anything else holds for
            all the models. So does a list that is itself a value, such as `intervals`.

    Returns:
        A dict by name, such as "phi(~ time) p(~ 1)". Two sets are joined by `|`.

    Example:
        >>> jaxcr.model_set(jaxcr.CJS, phi=["~ 1", "~ time"], p=["~ 1", "~ group"])
    """
    if not (isinstance(family, type) and issubclass(family, Model)):
        raise ModelError(f"model_set takes a family such as jaxcr.CJS, with no (); not {family!r}.")
    fields = {field.name: str(field.type) for field in dataclasses.fields(family)}
    for name in arguments.keys() - fields.keys():
        raise ModelError(f"{family.__name__} has no argument {name}. {suggest(name, fields)}")
    choices = {
        name: given
        for name, given in arguments.items()
        if isinstance(given, list) and not _is_a_value(name, fields[name], given)
    }
    for name in (name for name, given in choices.items() if not given):
        raise ModelError(f"The list for {name}= is empty.")
    combinations = list(itertools.islice(itertools.product(*choices.values()), _MOST_MODELS + 1))
    if len(combinations) > _MOST_MODELS:
        raise ModelError(f"Those choices make over {_MOST_MODELS:,} models.")
    each = {
        " ".join(map("{}({})".format, choices, chosen)) or family.__name__: arguments
        | dict(zip(choices, chosen, strict=True))
        for chosen in combinations
    }
    anywhere = set[str]().union(*map(_variables, each.values()))
    return {name: family(**_without(anywhere - _variables(x), x)) for name, x in each.items()}


def _is_a_value(name: str, annotation: str, given: list) -> bool:
    are_numbers = all(isinstance(x, int | float) for x in given)
    return "Sequence" in annotation or (name == "habitat" and are_numbers)


def _variables(arguments: Mapping[str, Any]) -> set[str]:
    formulas = (x for x in arguments.values() if isinstance(x, str) and "~" in x)
    return {word.strip("`") for x in formulas for word in re.findall(r"`[^`]*`|[\w.]+", x)}


def _without(unused: set[str], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """What is said of a variable holds only for the models that have it."""
    used = _variables(arguments)
    kept = {
        name: given
        for name, given in arguments.items()
        if not (unused & (own := _FOR_A_VARIABLE.get(name, set())) and not used & own)
    }
    if isinstance(kept.get("covariates"), Mapping):
        kept["covariates"] = {k: x for k, x in kept["covariates"].items() if k not in unused}
    return kept


class SetFits(Mapping[Any, Fit]):
    """The fit of each model, which is made when it is first asked for."""

    def __init__(
        self, entries: Mapping[Any, Model | Fit], data: Any, dispersion: float, seed: int
    ) -> None:
        self.entries, self.dispersion = dict(entries), dispersion
        self.given = set(filter(self.is_made, entries))
        self._data, self._seed = data, seed

    def __iter__(self) -> Iterator[Any]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __repr__(self) -> str:
        return f"The fits of {len(self):,} models, by name"

    def __getitem__(self, name: Any) -> Fit:
        if not self.is_made(name):
            self.entries[name] = self._fitted(*self.subject(name))
        return self.entries[name]  # type: ignore[return-value]

    def is_made(self, name: Any) -> bool:
        entry = self.entries[name]
        return isinstance(entry, Fit) and entry.dispersion == self.dispersion

    def subject(self, name: Any) -> tuple[Model, Any]:
        """Its model and its data."""
        entry = self.entries[name]
        return (entry.model, entry.data) if isinstance(entry, Fit) else (entry, self._data)

    def _fitted(self, model: Model, data: Any) -> Fit:
        schedule = checked_schedule(self._seed, ess=policy.ENOUGH, dispersion=self.dispersion)
        schedule = dataclasses.replace(schedule, is_of_a_set=True)
        with running_on():
            settled = settle(model, data, "auto")
        with running_on(requested(None) or quicker_for(settled.bound.offers, schedule)):
            work = sample_settled(settled, data, "auto", schedule, self._seed, placed(False))
            return as_fit(alone(work).posterior())


def for_each(
    work: Callable[[Any], Result], names: Iterable[Any], bar: tqdm
) -> dict[Any, Result | Exception]:
    """Two at a time, since one can then run while the other compiles. None stops the others."""
    device, pool = hardware(), ThreadPoolExecutor(CPU.lanes)

    def attempt(name: Any) -> Result | Exception:
        try:
            with entering(Scope(device)):
                return work(name)
        except (ValueError, ArithmeticError) as error:
            return error

    try:
        with with_one_numpy_thread():
            futures = {name: pool.submit(attempt, name) for name in names}
            for _ in as_completed(futures.values()):
                bar.update()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return {name: future.result() for name, future in futures.items()}
