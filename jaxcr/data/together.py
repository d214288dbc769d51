"""The data sets of a joint model, which are shown and saved as one."""

from collections.abc import Mapping
from html import escape
from typing import Any


class Together(dict[str, Any]):
    """Each under its part's name."""

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(warning for data in self.values() for warning in data.warnings)

    @property
    def _headline(self) -> str:
        each = (f"{key} ({data._headline.rpartition(': ')[2]})" for key, data in self.items())
        return "; ".join(each) or "No data set"

    @property
    def _notes(self) -> tuple[str, ...]:
        return tuple(f"in {key}, {note}" for key, data in self.items() for note in data._notes)

    def __repr__(self) -> str:
        return "\n\n".join(f"{key} is {data!r}" for key, data in self.items())

    def _repr_html_(self) -> str:
        return "".join(f"<h4>{escape(key)}</h4>{x._repr_html_()}" for key, x in self.items())


def as_one(data: Any) -> Any:
    """A model of the user's own may have no data set, and so may such a part."""
    if data is None or isinstance(data, Mapping):
        return Together({key: part for key, part in (data or {}).items() if part is not None})
    return data
