"""A study's finished fits on disk. docs/studies.md gives the format.

Every checkpoint is whole in itself, and belongs to the one process that wrote it. So any number of
jobs can share a folder without locks, and merging studies is copying files.
"""

import gzip
import json
import math
import sys
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcr import __version__
from jaxcr.errors import DataError, ModelError, listed
from jaxcr.families import FAMILIES
from jaxcr.results.writing import write_atomically

FORMAT, FORMAT_VERSION = "jaxcr study", 4
EARLIER_DEFAULTS = {3: 4, 2: 3, 1: 1}
"""For each earlier format, that of the saved fits whose defaults it has."""

_MOST_RECORDS, _SECONDS = 1_000, 2.0

NUMBERS = ("true", "mean", "sd", "median", "q2.5", "q97.5", "mcse", "ess", "r_hat", "ess_tail")
Key = tuple[tuple[str, ...], int]
"""A cell's labels, and a replicate."""


class Finished(NamedTuple):
    """One fit. It is kept small, since a study may hold millions."""

    seconds: float
    error: str
    warnings: tuple[str, ...]
    parameters: tuple[str, ...]
    numbers: bytes  # A row of `NUMBERS` for each parameter, in float64

    @classmethod
    def of(
        cls,
        seconds: float,
        error: str = "",
        warnings: Iterable[str] = (),
        parameters: Mapping[str, Mapping[str, float | None]] | None = None,
    ) -> "Finished":
        rows = parameters or {}
        numbers = np.array([list(map(row.get, NUMBERS)) for row in rows.values()], float)
        return cls(seconds, error, tuple(warnings), shared(tuple(rows)), numbers.tobytes())

    def written(self, key: Key) -> dict[str, Any]:
        rows = np.frombuffer(self.numbers).reshape(-1, len(NUMBERS)).tolist()
        parameters = {
            name: {k: None if math.isnan(x) else x for k, x in zip(NUMBERS, row, strict=True)}
            for name, row in zip(self.parameters, rows, strict=True)
        }
        status = {"seconds": self.seconds, "error": self.error, "warnings": self.warnings}
        return {"cell": key[0], "replicate": key[1], **status, "parameters": parameters}


Records = dict[Key, Finished]


@lru_cache(maxsize=1024)
def shared(names: tuple[str, ...]) -> tuple[str, ...]:
    """One copy, for all the records that have these."""
    return names


def paths_in(folder: Path) -> list[Path]:
    return sorted((folder / "checkpoints").glob("*.json.gz"))


def description_in(folder: Path) -> dict | None:
    """The spec of the study that a folder holds, by its first checkpoint that is whole."""
    return next((content["spec"] for content in map(_content, paths_in(folder)) if content), None)


def oldest_format(folders: Iterable[Path]) -> int:
    contents = (_content(path) for folder in folders for path in paths_in(folder))
    return min(
        (content["format_version"] for content in contents if content), default=FORMAT_VERSION
    )


def read(
    folder: Path, description: dict | None = None, repair: bool = False
) -> tuple[dict | None, Records]:
    """The spec and the fits that a folder holds, which must be of one study.

    Args:
        description: The study that it must be.
        repair: Whether to set a damaged checkpoint aside, instead of refusing it.
    """
    records: Records = {}
    damaged = []
    for path in paths_in(folder):
        content = _content(path)
        if content is None:
            damaged.append(path)
            continue
        description = description or content["spec"]
        changes = list(_changes(content["spec"], description))
        if changes:
            raise ModelError(
                f"{folder} holds a study with another spec: {listed(changes, 5)}. Its work is "
                "untouched. Restore the spec, or choose another folder."
            )
        for fit in content["fits"]:
            key = shared(tuple(fit.pop("cell"))), fit.pop("replicate")
            records[key] = Finished.of(**fit)
    for path in damaged:
        if not repair:
            raise DataError(f"{path} is damaged. Run the study again to redo the fits it held.")
        if path.exists():
            path.replace(path.with_suffix(".damaged"))
        print(f"jaxcr: {path} is damaged. It is set aside, and its fits redone.", file=sys.stderr)
    return description, records


class Writer:
    """Keeps one process's fits, in a file that is replaced whole every few seconds."""

    _written: int

    def __init__(self, folder: Path, description: dict) -> None:
        self._folder, self._description = folder, description
        self._start_file()

    def add(self, records: Records) -> None:
        self._records += [record.written(key) for key, record in records.items()]
        if time.monotonic() > self._due:
            self.flush()

    def flush(self, even_if_empty: bool = False) -> None:
        if len(self._records) == self._written and not even_if_empty:
            return
        heading = {"format": FORMAT, "format_version": FORMAT_VERSION, "jaxcr": __version__}
        text = json.dumps(heading | {"spec": self._description, "fits": self._records})
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, gzip.compress(text.encode(), compresslevel=1))
        except OSError as error:
            raise OSError(
                f"Cannot write a checkpoint in {self._folder}: {error.strerror or error}. What was "
                "saved before is safe. Put that right, and run the same command to resume."
            ) from None
        self._written, self._due = len(self._records), time.monotonic() + _SECONDS
        if self._written >= _MOST_RECORDS:
            self._start_file()

    def _start_file(self) -> None:
        self._path = self._folder / "checkpoints" / f"{uuid.uuid4().hex[:16]}.json.gz"
        self._records: list[dict[str, Any]] = []
        self._written, self._due = 0, 0.0


def _content(path: Path) -> dict | None:
    """None if the file is damaged, which gzip's checksum shows."""
    try:
        content = json.loads(gzip.decompress(path.read_bytes()))
    except (gzip.BadGzipFile, zlib.error, EOFError, ValueError, FileNotFoundError):
        return None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        return None
    version = content["format_version"]
    if version > FORMAT_VERSION:
        raise DataError(f"{path} has format {version}, from a newer jaxcr. Upgrade to open it.")
    if version in EARLIER_DEFAULTS:
        for model in content["spec"]["models"].values():
            family = FAMILIES.get(model["family"])
            if family:
                model |= family.model_class._earlier_defaults(EARLIER_DEFAULTS[version], model)
    return content


def _changes(old: Any, new: Any, place: str = "") -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in {**old, **new}:
            yield from _changes(old.get(key), new.get(key), f"{place}.{key}" if place else key)
    elif old is None and new is not None:
        yield f"{place} is new"
    elif old != new:
        yield f"{place} is gone" if new is None else f"{place} was {old!r} and is now {new!r}"
