"""Parts of a formula that look like arithmetic, but that its grammar reads as something else."""

from collections.abc import Collection, Iterator

from formulaic.parser.types import ASTNode, Token

from jaxcr.design.formula import Formula, operations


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
