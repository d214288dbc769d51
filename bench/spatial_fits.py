"""All that a user would run for each spatial survey: `python -m bench.spatial_fits NAME FOLDER`."""

import sys
from pathlib import Path
from typing import Any

import jaxcr


def study(name: str, folder: Path) -> tuple[jaxcr.SCR | jaxcr.OpenSCR, Any]:
    """The folder holds secr's text files, or those that the benchmark has simulated."""
    if name in ("cameras", "national"):
        files = folder / f"{name}-captures.csv", folder / f"{name}-detectors.csv"
        data = jaxcr.read_spatial(*files, detector="proximity", unit="km")
        if name == "national":
            return jaxcr.OpenSCR(buffer=24), data
        return jaxcr.SCR("EX", "~ b + sex", "~ sex", buffer=12), data
    files = folder / f"{name}capt.txt", folder / f"{name}trap.txt"
    data = jaxcr.read_spatial(*files, detector="proximity" if name == "blackbear" else "multi")
    if name == "housemouse":
        return jaxcr.SCR("HN", "~ time", buffer=20), data
    if name == "blackbear":
        return jaxcr.SCR(
            "EX", "~ sex", "~ sex", habitat=folder / "GSMboundary.shp", buffer=6000
        ), data
    return jaxcr.SCR(
        "HN", density="~ survey", habitat=folder / "OVforest.geojson", buffer=120
    ), data


if __name__ == "__main__":
    fit = jaxcr.fit(*study(sys.argv[1], Path(sys.argv[2])), seed=1, progress=False)
    least = fit.summary()[["ess", "ess_tail"]].min(axis=None)
    print(fit, f"{least:,.0f}; {', '.join(own[:24] for own in fit.warnings) or 'none'}", sep="\n")
