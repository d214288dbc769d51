"""What can be said against a model's formulas before it is fitted, in every family.

Some parts of a formula look like arithmetic, but its grammar reads them otherwise.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
from formulaic.parser.types import ASTNode, Token

from jaxcr.errors import ModelError, listed
from jaxcr.individuals.covariates import coded_as_numbers
from jaxcr.individuals.rows import Rows
from jaxcr.individuals.variables import Variables
from jaxcr.parameters.formula import Formula, operations
from jaxcr.parameters.settings import Settings


def lookalikes(formula: Formula, numbers: Collection[str]) -> list[str]:
    """A warning for each, given the names of the variables that are numbers."""
    found = []
    for node in operations(formula.text):
        meaning = _meaning(node, numbers)
        if meaning:
            written = _written(node)
            found.append(
                f"In {formula.text!r}, {written} is not arithmetic: {meaning}. "
                f"For arithmetic, write I({written})."
            )
    return list(dict.fromkeys(found))


def _meaning(node: ASTNode, numbers: Collection[str]) -> str:
    """What the grammar makes of an operation that was probably meant otherwise; or else nothing."""
    if len(node.args) != 2:
        return ""
    symbol = node.operator.symbol
    left, right = ([*_leaves(side)] for side in node.args)
    if symbol == "**" and len(set(left)) == 1:
        return f"it means {left[0]} alone"
    if symbol in ("*", ":") and left == right and len(left) == 1:
        return f"it means {left[0]} alone"
    if symbol == "/" and all(name in numbers or name == "1" for name in (*left, *right)):
        return "it nests one term in the other"
    if symbol == "-" and not set(right) & {*left, "0", "1"}:
        return "it takes out a term that is not there, which changes nothing"
    return ""


def _leaves(node: ASTNode | Token) -> Iterator[str]:
    if isinstance(node, Token):
        yield node.token
    else:
        for argument in node.args:
            yield from _leaves(argument)


def _written(node: ASTNode | Token) -> str:
    """The operation as text. Of a sum before a minus, only the last term belongs to it."""
    if isinstance(node, Token):
        return node.token
    sides, symbol = list(node.args), node.operator.symbol
    if symbol == "-" and isinstance(sides[0], ASTNode) and sides[0].operator.symbol == "+":
        sides[0] = sides[0].args[-1]
    texts = [_written(x) if isinstance(x, Token) else f"({_written(x)})" for x in sides]
    return f" {'*' if symbol == ':' else symbol} ".join(texts)


NO_RECAPTURES = (
    "There are no recaptures, so the data cannot bound N from above: the estimate is set by the "
    "priors alone. Do not report it as an estimate of abundance."
)
_TRENDS = "Time", "Age"
_COUNTED = "size", "effort"  # Whole numbers under these names are amounts.
_MOST_CODES, _LARGEST_CODE = 10, 12  # For codes that begin at 0 or 1,
_MOST_OTHER_CODES = 5  # and for others, such as plots 101 to 104.
_FEW_ANIMALS = 5
_FEW_PARAMETERS, _VERY_MANY_PARAMETERS = 10, 250


def formula_doubts(settings: Settings, numbers: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """Warnings of formulas that may mean something other than what their writer meant.

    Args:
        numbers: Each variable that is taken as a number, with a value for each animal, occasion,
            detector or cell that has one.
    """
    # To name a distribution is to mean a number.
    doubts, declared = [], [name for name, kind in settings.kinds.items() if kind != "empirical"]
    for formula in settings.formulas.values():
        doubts += lookalikes(formula, {*numbers, *_TRENDS})
        # A variable inside I() or any other function is meant as a number.
        bare = (factor.variables[0] for factor in formula.factors if factor.kind == "variable")
        for name in bare:
            if name in numbers and name not in declared and name.casefold() not in _COUNTED:
                doubts += _coded(name, numbers[name])
    return tuple(dict.fromkeys(doubts))


def distribution_doubts(described: Variables, rows: Rows, kinds: Mapping[str, str]) -> list[str]:
    """Warnings of numbers that look like codes, and were taken as normal unasked."""
    if rows.counts.sum() <= _FEW_ANIMALS:
        return []
    columns = zip(described.statics.names, rows.statics.T, strict=False)
    doubts = [coded_as_numbers(name, values) for name, values in columns if name not in kinds]
    return [doubt for doubt in doubts if doubt]


def unseen_levels(settings: Settings, labels: Iterable[str]) -> tuple[str, ...]:
    """A note for each of the animals' labels that has a random effect."""
    names = {name for formula in settings.formulas.values() for name in formula.groups}
    return tuple(
        f"the animals never seen are of the levels of {name} that were seen, in the shares "
        f"{name}_prob; N leaves out any level of which none was caught"
        for name in labels
        if name in names
    )


def size_doubts(parameters: int, animals: float, captures: float) -> tuple[str, ...]:
    """Warn of a model with far more parameters than data, or refuse it if it would take hours."""
    if parameters <= max(min(captures, 2 * animals), _FEW_PARAMETERS):
        return ()
    complaint = (
        f"The model has {parameters:,} parameters, but the data hold only {captures:,.0f} captures "
        f"of {animals:,.0f} animals."
    )
    advice = "Take interactions or factors out of the formulas."
    if parameters > max(2 * captures, _VERY_MANY_PARAMETERS):
        raise ModelError(f"{complaint} {advice}")
    return (f"{complaint} The priors will decide most of them, and the fit may be slow. {advice}",)


def _coded(name: str, values: np.ndarray) -> list[str]:
    """Two codes are left alone: as a number or as a factor, they give the same curve."""
    values = values[~np.isnan(values)]
    codes = np.unique(values)
    if len(codes) < 3 or len(codes) > _MOST_CODES or (codes % 1).any():
        return []
    counted_up = codes[0] in (0, 1) and codes[-1] <= _LARGEST_CODE and len(values) >= 2 * len(codes)
    repeated = len(codes) <= _MOST_OTHER_CODES and len(values) >= 10 * len(codes)
    if not (counted_up or repeated):
        return []
    written = name if name.isidentifier() else f"`{name}`"
    return [
        f"{name} holds only the whole numbers {listed(f'{code:.0f}' for code in codes)}, and was "
        f"taken as a measurement, with one slope. If they are codes for categories, write "
        f"C({written}) in the formula; if they are amounts, write I({written})."
    ]
