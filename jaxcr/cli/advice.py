"""The flags that do what a message advises in the words of Python."""

import ast
import re

_ARGUMENT = re.compile(r"\b([a-z_]+)=(\{[^{}]*\}|\[[^\[\]]*\]|'[^']*'|[0-9]+\b)")
_READING = {
    *("columns", "missing", "period", "date_order", "species", "tags", "layout", "crs", "unit"),
    *("occasions", "groups", "covariates", "form", "detector", "effort_unit", "intervals"),
    *("habitat_crs", "habitat_columns", "area_unit", "bands", "secondary", "fates", "unknown"),
    *("skip", "keep_state", "codes", "visits", "fraction"),
}


def with_flags(message: str) -> str:
    """The message, with each argument that has a value followed by its flags."""

    def explained(found: re.Match[str]) -> str:
        try:
            value = ast.literal_eval(found[2].replace("...", "'CHOOSE'"))
        except (ValueError, SyntaxError):
            return found[0]
        return f"{found[0]} ({_flags(found[1], value)})" if found[1] in _READING else found[0]

    return _ARGUMENT.sub(explained, message)


def _flags(argument: str, value: object) -> str:
    flag = "--" + re.sub("(?<=column)s|(?<=fate|code)s", "", argument.replace("_", "-"))
    if isinstance(value, dict):
        value = value or {"": ""}
        return " ".join(
            f"{flag} {_quoted(f'{key}={_text(entry)}')}" for key, entry in value.items()
        )
    text = _text(value)
    return f"{flag}{'=' if text.startswith('-') else ' '}{_quoted(text)}"


def _text(value: object) -> str:
    if value == [""]:
        return ","
    if isinstance(value, list):
        return ",".join(map(str, value))
    return "" if value is None else str(value)


def _quoted(text: str) -> str:
    return text if re.fullmatch(r"[\w.,:=/-]+", text) else f'"{text}"'
