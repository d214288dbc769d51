"""The errors and the warnings that users meet."""

import difflib
import warnings
from collections.abc import Iterable
from numbers import Real


class DataError(ValueError):
    """The data cannot be read, or contradict the model. The message says where and why."""


class ModelError(ValueError):
    """The model, a prior or a setting cannot be used. The message says what to change."""


class DataWarning(UserWarning):
    """A reading that may not be what was meant. The message says what settles it."""


class FitWarning(UserWarning):
    """The result may be wrong."""


class Forewarning(FitWarning):
    """One that is given before the sampling starts."""


def warn(messages: Iterable[str], category: type[UserWarning] = FitWarning) -> None:
    """Each as a warning, from the line that called the caller."""
    for message in messages:
        warnings.warn(message, category, stacklevel=3)


def suggest(name: object, known: Iterable[str]) -> str:
    """The sentences that follow a complaint about an unknown name."""
    choices = list(dict.fromkeys(known))
    if not choices:
        return "There are none to choose from."
    folded = {choice.casefold(): choice for choice in reversed(choices)}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    guess = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Choose from: {listed(choices)}."


def listed(items: Iterable[object], most: int = 20) -> str:
    """Items joined by commas, cut short if there are many."""
    texts = [str(item) for item in items]
    return ", ".join(texts if len(texts) <= most else [*texts[: most - 1], "...", texts[-1]])


def positive_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1e100:
        raise ModelError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int, or a ModelError that names the setting."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if hasattr(value, "__index__") and not isinstance(value, bool):
        number = int(value.__index__())
        if least <= number and (most is None or number <= most):
            return number
    allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ModelError(f"{name} must be a whole number {allowed}, not {value!r}.")
