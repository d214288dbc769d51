"""A Camera Trap Data Package (Camtrap DP 1.0), rewritten as records and cameras by station."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcr.data.spatial.places import spacing
from jaxcr.data.tables import roles
from jaxcr.data.tables.cells import to_flag, to_number
from jaxcr.data.tables.sources import content_of, decode
from jaxcr.data.tables.table import Table
from jaxcr.errors import DataError

_DESCRIPTION = "datapackage.json"
_METRES_IN_A_DEGREE = 111_000
_SAME_PLACE = 0.0005  # In degrees: about 50 m.
_OF_ANIMALS = ("individualID", "eventStart", "scientificName", "sex", "lifeStage")
_OF_NO_USE = ("deploymentID", "locationID", "locationName", "deploymentComments", "cameraID")


def package_files(source: object) -> tuple[Path, Path] | None:
    """The observations and the deployments, if the source is a package's folder or description."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(os.path.expanduser(source))
    if not (os.path.isdir(path) or path.suffix.lower() == ".json"):
        return None
    folder, described = (path, path / _DESCRIPTION) if path.is_dir() else (path.parent, path)
    files = {name: f"{name}.csv" for name in ("observations", "deployments")}
    resources = (
        _description(described).get("resources") if path != folder or described.exists() else []
    )
    for resource in resources if isinstance(resources, list) else []:
        if isinstance(resource, dict) and resource.get("name") in list(files):
            files[resource["name"]] = str(resource.get("path", ""))
    for name in files.values():
        if "://" in name or not (folder / name).resolve().is_relative_to(folder.resolve()):
            raise DataError(
                f"{described} points outside its folder, to {name!r}. Give the observations' file "
                "and the deployments' file themselves."
            )
    return folder / files["observations"], folder / files["deployments"]


def is_package(observations: Table, deployments: Table) -> bool:
    return "deploymentID" in observations.names and "deploymentID" in deployments.names


def by_station(observations: Table, deployments: Table) -> tuple[Table, Table]:
    """Deployments at one location are one detector."""
    deployments.refuse(
        "deploymentID", deployments.cells["deploymentID"].duplicated().to_numpy(), "comes twice."
    )
    if "timestampIssues" in deployments.names:
        reason = "says that this deployment's times are wrong, so its records fit no occasion."
        deployments.reject("timestampIssues", deployments.each("timestampIssues", to_flag), reason)
    stations = _stations(deployments)
    deployments = deployments.doubting(_doubt_of_rounding(deployments))
    observations = _of_animals(observations)
    rows = pd.Index(deployments.cells["deploymentID"]).get_indexer(
        observations.cells["deploymentID"]
    )
    observations.reject("deploymentID", rows < 0, f"is not in {deployments.source}.")
    named = {header for headers in observations.hints.columns.values() for header in headers}
    kept = [
        k for k in observations.names if k in (*_OF_ANIMALS, *named) or roles.heads([k], ["survey"])
    ]
    records = replace(observations, cells=observations.cells[kept])
    unused = [name for name in deployments.names if name in _OF_NO_USE and name not in named]
    cameras = replace(deployments, cells=deployments.cells.drop(columns=unused))
    return records.with_column("detector", stations[rows]), cameras.with_column(
        "detector", stations
    )


def _of_animals(table: Table) -> Table:
    """An event may be classified both whole and picture by picture, so one level is used."""
    if "observationType" in table.names:
        table = table.without((table.cells["observationType"] != "animal").to_numpy(), "no animal")
    animal = roles.find(table, "animal")
    if animal is None or table.blank(animal).all():
        raise DataError(
            f"{table.source} identifies no individual: its column individualID is empty. "
            "Capture-recapture needs animals that can be told apart."
        )
    if "observationLevel" not in table.names:
        return table
    levels = table.cells["observationLevel"]
    events, media = ((levels == level).to_numpy() for level in ("event", "media"))
    named = ~table.blank(animal)
    level = "event" if (named & events).any() or not (named & media).any() else "media"
    lost = set(table.cells[animal][named & media]) - set(table.cells[animal][named & events])
    if level == "event" and lost:
        table = table.doubting(
            f"{len(lost)} individual(s), such as {min(lost)!r}, are named only at the level of "
            "media, and only events were used. Name them in their events too."
        )
    return table.without(~(events if level == "event" else media), f"not at the level of {level}")


def _stations(table: Table) -> np.ndarray:
    """The location's name; or the deployment's, where it has none or lies apart from the others."""
    cells, points = table.cells, _degrees(table)
    names = pd.Series(cells["deploymentID"].to_numpy(), dtype=object)
    renamed = names.copy()
    names = names.groupby([*points.T], dropna=False).transform("first")
    for column in ("locationName", "locationID"):
        if column in table.names:
            names = names.where(table.blank(column), cells[column].to_numpy())
    firsts = pd.DataFrame(points).groupby(names).transform("first").to_numpy()
    return names.where(np.abs(points - firsts).max(axis=1) < _SAME_PLACE, renamed).to_numpy(object)


def _degrees(table: Table) -> np.ndarray:
    columns = [table.require(name) for name in ("longitude", "latitude")]
    return table.cells[columns].map(to_number).to_numpy(float)


def _doubt_of_rounding(table: Table) -> str:
    """Places may be rounded on purpose, to protect a species."""
    described = Path(table.source).parent / _DESCRIPTION
    precision = _description(described).get("coordinatePrecision") if described.is_file() else None
    error = _METRES_IN_A_DEGREE * precision if isinstance(precision, int | float) else 0
    if "coordinateUncertainty" in table.names:
        stated = table.cells["coordinateUncertainty"].map(to_number).to_numpy(float)
        error = max(error, np.median(np.nan_to_num(stated)))
    points = _degrees(table)
    if not np.isfinite(points).all():
        return ""
    gap = spacing(points * _METRES_IN_A_DEGREE * np.array([np.cos(np.radians(points[0, 1])), 1]))
    if error <= (gap or 0) / 4:
        return ""
    return (
        f"its coordinates are rounded or uncertain by some {error:,.0f} m (coordinatePrecision), "
        f"and the cameras are about {gap or 0:,.0f} m apart, so sigma and density may be biased. "
        "Give deployments with exact places, as detectors=."
    )


def _description(path: Path) -> dict:
    try:
        described = json.loads(decode(content_of(path), str(path)))
    except json.JSONDecodeError as error:
        raise DataError(f"{path} is not JSON: {error}") from None
    if not isinstance(described, dict):
        raise DataError(f"{path} does not describe a data package.")
    return described
