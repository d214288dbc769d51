"""Real surveys, read unedited, against secr 5.5's maximum likelihood."""

import numpy as np
import pandas as pd
import pyproj
import pytest

import jaxcr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcr.FitWarning")]


def assert_near(fit, **estimates):
    """A posterior median should lie within 0.3 sd of a maximum."""
    summary = fit.summary()
    for name, value in estimates.items():
        assert abs(summary.loc[name, "median"] - value) < 0.3 * summary.loc[name, "sd"], summary


def test_tigers(shared):
    files = (shared / "spatial" / name for name in ("tigerCH.csv", "tigerTraps.csv"))
    data = jaxcr.read_spatial(*files, detector="proximity")
    fit = jaxcr.fit(jaxcr.SCR("HHN", buffer=10_000), data, seed=1)
    assert_near(fit, D_expected=0.122, baseline=0.0163, sigma=1947)


def test_possums(shared):
    captures, traps, area = (
        shared / "spatial" / f"possum{x}.txt" for x in ("capt", "trap", "area")
    )
    data = jaxcr.read_spatial(captures, traps, detector="multi")
    fit = jaxcr.fit(jaxcr.SCR("HN", habitat=area, buffer=300), data, seed=1)
    assert_near(fit, D_expected=168.7, baseline=0.192, sigma=51.5)


def test_bears_in_degrees_have_the_density_that_they_have_in_metres(shared):
    detectors = pd.read_csv(shared / "spatial/bear-detectors.csv", index_col="detector") * 1000
    to_degrees = pyproj.Transformer.from_crs(32618, 4326, always_xy=True).transform
    degrees = pd.DataFrame(
        np.transpose(to_degrees(*detectors.to_numpy().T)), detectors.index, ["lon", "lat"]
    )
    model, captures = jaxcr.SCR(buffer=12_000), shared / "spatial/bear-captures.csv"
    studies = (
        jaxcr.read_spatial(captures, own, detector="proximity") for own in (detectors, degrees)
    )
    flat, round_ = (float(jaxcr.fit(model, x, seed=1).draws["D_expected"].mean()) for x in studies)
    assert round_ == pytest.approx(flat, rel=0.01)
