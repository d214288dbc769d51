"""Covariates of a spatial study's occasions and surveys, their order, and binomial counts."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.data.spatial.over_time import doubts_of_order, survey_times

TRAPS = pd.DataFrame({"detector": ["a", "b"], "x": [0, 50], "y": [0, 0]})
CAPTURES = pd.DataFrame(
    {
        "survey": [2020, 2020, 2018],
        "animal": [1, 1, 2],
        "occasion": [1, 2, 2],
        "detector": list("aba"),
    }
)


def read(captures=CAPTURES, traps=TRAPS, detector="proximity", **settings):
    return jaxcr.read_spatial(captures, traps, detector=detector, **settings)


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ({"rain": [1, 2]}, [1, 2, 1, 2]),
        ({"rain": {2018: [3, 4], "2020": [1, 2]}}, [1, 2, 3, 4]),
        (pd.DataFrame({"Occasion": [2, 1], "rain": [2, 1]}), [1, 2, 1, 2]),
        ("Session;Night;rain\n2018;2;4\n2020;1;1\n2018;1;3\n2020;2;2", [1, 2, 3, 4]),
        ("year,occasion,rain\n2018,2,4\n2020,1,1", [1, np.nan, np.nan, 4]),
    ],
)
def test_covariates_of_occasions(given, wanted, write):
    data = read(occasion_covariates=write(given) if isinstance(given, str) else given)
    assert data.surveys == ("2020", "2018")
    np.testing.assert_array_equal(data.occasion_covariates["rain"], wanted)
    assert "occasion covariate" in str(data)


@pytest.mark.parametrize(
    "given",
    [
        {"mast": ["poor", "good"]},
        {"mast": {"2020": "good", 2018: "poor"}},
        {"survey": [2020, 2018], "mast": ["good", "poor"]},
        pd.DataFrame({"Year": [2018.0, 2020.0], "mast": ["poor", "good"]}),
    ],
)
def test_covariates_of_surveys(given):
    assert read(survey_covariates=given).survey_covariates["mast"].tolist() == ["good", "poor"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"occasion_covariates": {"rain": [1, 2, 3]}}, "there are 2 occasions"),
        ({"occasion_covariates": {"occasion": [1, 1], "rain": [1, 2]}}, "has a row already"),
        ({"occasion_covariates": {"occasion": [0, 1], "rain": [1, 2]}}, "is not 1 to 2"),
        (
            {"occasion_covariates": {"date": ["2020-05-02", "2020-05-01"], "rain": [1, 2]}},
            "numbered",
        ),
        ({"survey_covariates": {"mast": [1]}}, "surveys 2018, 2020"),
        ({"survey_covariates": {"survey": [2018, 2019], "mast": [1, 2]}}, "none of the surveys"),
        ({"survey_covariates": pd.DataFrame({"mast": [1, 2]})}, "needs a column survey"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(jaxcr.DataError, match=message):
        read(**settings)


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["2008", "2005", "2006"], [3, 0, 1]),
        (["2016/17", "2015/16"], [1, 0]),
        (["54", "9", "50"], [2, 0, 1]),
        (["S10", "S2"], [1, 0]),
        (["spring", "autumn"], [0, 1]),
    ],
)
def test_the_times_of_surveys(names, times):
    assert survey_times(names).tolist() == times
    assert bool(doubts_of_order(names)) == (names[0] == "spring")


def test_a_binomial_count_cannot_exceed_its_trials():
    captures = CAPTURES.assign(count=[3, 1, 2])
    assert read(captures, TRAPS.assign(effort=3), "binomial").captures["count"].sum() == 6
    with pytest.raises(jaxcr.DataError, match="more often than its detector had trials"):
        read(captures, TRAPS.assign(effort=2), "binomial")


def test_with_dates_a_binomial_trial_is_a_day():
    moments = ["2020-05-01 10:00", "2020-05-01 12:00", "2020-05-03 09:00", "2020-05-09 09:00"]
    records = pd.DataFrame({"animal": 1, "date": moments, "detector": "a"})
    cameras = TRAPS.assign(setup="2020-05-01", retrieval="2020-05-14")
    data = read(records, cameras, "binomial", period=7)
    assert data.captures["count"].tolist() == [2, 1]
    assert data.effort.tolist() == [[7, 7], [7, 7]]
