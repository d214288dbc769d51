"""Detectors and spatial captures as secr, oSCR, SPACECAP, camtrapR and Camtrap DP write them."""

import json

import numpy as np
import pytest

import jaxcr
from jaxcr import DataError, DataWarning

CAPTURES = "animal,occasion,detector\na,1,A\na,3,B\n"
TRAPS = "detector,x,y\nA,0,0\nB,50,0\n"


@pytest.fixture
def read(write):
    def read(captures=CAPTURES, traps=TRAPS, detector="count", **arguments):
        if isinstance(traps, list):
            files = [write(text, f"traps{k}.txt") for k, text in enumerate(traps)]
        else:
            files = write(traps, "traps.txt")
        return jaxcr.read_spatial(
            write(captures, "capt.txt"), files, detector=detector, **arguments
        )

    return read


@pytest.mark.parametrize(
    "traps",
    [
        "LOC_ID,X_COORD,Y_COORD,1,2,3\nA,0,0,1,1,0\nB,50,0,0,1,1\n",
        "Fence,X,Y,X1,X2,X3,sep,bait.1,bait.2\nA,0,0,1,1,0,/,1,0\nB,50,0,0,1,1,/,0,1\n",
        "Site,Trap,Easting (m),Northing (m),Day 1,Day 2,Day 3\nw,A,0,0,Y,Y,\nw,B,50,0,N,Y,Y\n",
        "A 0 0 11 0\nB 50 0 01 1\n",
        "Station,utm_y,utm_x,Set,Removed\nA,0,0,2024-06-13,2024-06-14\nB,0,50,2024-06-14,2024-06-15\n",
    ],
)
def test_days_of_operation(read, traps):
    data = read(traps=traps)
    assert data.effort.tolist() == [[1, 1, 0], [0, 1, 1]]
    assert data.detectors[["detector", "x"]].to_numpy().tolist() == [["A", 0], ["B", 50]]


@pytest.mark.parametrize(
    "traps",
    [
        "trap,x,y,Put out,Taken in\nA,0,0,2024-06-13,2024-06-14\nB,50,0,2024-06-14,2024-06-15\n",
        "trap,POINT_X,POINT_Y,Start,End\nA,0,0,1,2\nB,50,0,2,3\n",
    ],
)
def test_a_likely_first_and_last_day_are_used_with_a_warning(read, traps):
    with pytest.warns(DataWarning, match="taken to work from"):
        assert read(traps=traps).effort.tolist() == [[1, 1, 0], [0, 1, 1]]
    assert read(traps=traps, columns={"setup": None}).effort.all()


def test_rows_that_say_not_detected_and_detectors_named_by_rs_row_names(read):
    data = read("id,Visit,trap,detected\na,1,7,1\na,2,9,0\n", '"",x,y\n7,0,0\n9,50,0\n')
    assert (data.captures.to_numpy().tolist(), data.effort.shape) == ([[0, 1, 0, 1]], (2, 2))


def test_columns_that_may_be_days_of_operation(read):
    traps = "trap,x,y,baited1,baited2,baited3\nA,0,0,1,1,0\nB,50,0,0,1,1\n"
    with pytest.warns(DataWarning, match="columns={'effort': 'baited'}"):
        assert read(traps=traps).effort.all()
    assert read(traps=traps, columns={"effort": "baited"}).effort.tolist() == [[1, 1, 0], [0, 1, 1]]
    assert read(traps=traps, columns={"effort": None}).effort.all()


@pytest.mark.parametrize(
    ("uses", "last", "effort"),
    [
        (("100", "100"), 1, [[100], [100]]),
        (("113", "87"), 1, [[113], [87]]),
        (("113", "87"), 2, [[113, 113], [87, 87]]),
        (("10 11", "11 10"), 2, [[10, 11], [11, 10]]),
        (("10 11", "11 11"), 4, [[1, 0, 1, 1], [1, 1, 1, 1]]),
        (("110", "110"), 2, [[1, 1, 0], [1, 1, 0]]),
    ],
)
def test_the_captures_tell_secrs_usage_from_its_effort(read, uses, last, effort):
    data = read(f"s a {last} B\n", f"A 0 0 {uses[0]}\nB 50 0 {uses[1]}\n")
    assert data.effort.tolist() == effort


def test_usage_with_digits_above_one(read):
    with pytest.warns(DataWarning, match="digits above 1"):
        assert read(traps="A 0 0 120\nB 50 0 012\n").effort.tolist() == [[1, 1, 0], [0, 1, 1]]


def test_covariates_that_secrs_comments_name_keep_their_old_names_too(read):
    captures = "# Session ID Occasion Detector sex\ns a 1 A F\n"
    data = read(captures, "# Detector x y / cover\nA 0 0 / oak\nB 50 0 / ash\n")
    assert data.covariates.to_dict("list") == {"sex": ["F"], "V1": ["F"]}
    assert data.detector_covariates["cover"].tolist() == ["oak", "ash"]
    assert "V1" not in str(data)


def test_a_file_of_detectors_for_each_survey(read):
    captures, files = "9 a 2 A\n10 b 3 C\n", ["A 0 0 11\nB 50 0 10\n", "C 900 0\n"]
    data = read(captures, files)
    assert data.detectors["survey"].tolist() == ["9", "9", "10"]
    assert data.effort.tolist() == [[1, 1, 0], [1, 0, 0], [1, 1, 1]]
    with pytest.raises(DataError, match="lists 3 files"):
        read(captures, [*files, files[0]])


def test_a_repeat_at_a_proximity_detector_is_dropped(read):
    with pytest.warns(DataWarning, match="line 4.*detector='count'"):
        assert read(CAPTURES + "a,3,B\n", detector="proximity").captures["count"].tolist() == [1, 1]


def test_surveys_under_other_names(read):
    rows = "".join(f"{k},1,A,{2020 + k % 2}\n" for k in range(6))
    assert read("ID,SO,Trap,X.Session\n" + rows).surveys == ("2020", "2021")
    with pytest.raises(DataError, match="'survey': 'Year'"):
        read("ID,SO,Trap,Year\n" + rows)
    assert read("ID,SO,Trap,Year\n" + rows, columns={"session": "Year"}).surveys == ("2020", "2021")


def test_detectors_names_that_lost_their_zeros(read):
    data = read("animal,occasion,trap\na,1,102\n", "trap,x,y\n0101,0,0\n0102,50,0\n")
    assert data.captures["detector"].tolist() == [1]


def grid(step, stray=""):
    rows = (f"{k},{440 + k % 3 * step},{4880 + k // 3 * step}\n" for k in range(9))
    return "trap,x,y\n" + "".join(rows) + stray


def test_coordinates_in_kilometres(read):
    captures = "animal,occasion,trap\na,1,0\n"
    with pytest.warns(DataWarning, match="unit='km'"):
        read(captures, grid(3))
    assert read(captures, grid(3), unit="m").unit == "m"
    assert read(captures, grid(3).replace("x,y", "x_km,y_km")).unit == "km"
    with pytest.warns(DataWarning, match="unit='m'"):
        read(captures, grid(500), unit="km")


def test_a_stray_detector_is_named(read):
    traps = grid(30, "Z,470,48800\n")
    with pytest.warns(DataWarning, match="detector 'Z'"):
        read("animal,occasion,trap\na,1,0\n", traps)
    with pytest.raises(DataError, match=r"detector 'Z'.*both there and"):
        read("animal,occasion,trap\na,1,0\na,2,Z\n", traps)


RECORDS = (
    "Station,Species,Individual,DateTimeOriginal\nA,lynx,1,2021-03-30 23:00:00\n"
    "A,lynx,1,2021-03-30 23:00:00\nA,lynx,1,2021-03-31 01:00:00\nB,lynx,2,2021-04-05 12:00:00\n"
    "B,fox,,2021-04-05 13:00:00\nA,cat,1,2021-04-01 13:00:00\n"
)
CAMERAS = (
    "Station,Camera,utm_x,utm_y,Setup_date,Retrieval_date,Problem1_from,Problem1_to\n"
    "A,1,0,0,29/03/2021,02/04/2021,01/04/2021,\nA,2,0,0,29/03/2021,01/04/2021,,\n"
    "B,1,900,0,30/03/2021,05/04/2021,01/04/2021,02/04/2021\n"
)


@pytest.mark.parametrize(
    ("period", "effort", "captures"),
    [
        (
            None,
            [[0.5, 1, 1, 0.5, 0, 0, 0, 0], [0, 0.5, 1, 0, 0, 1, 1, 0.5]],
            [[0, 2, 0, 1], [0, 3, 0, 1], [1, 8, 1, 1]],
        ),
        (3, [[2.5, 0.5, 0], [1.5, 1, 1.5]], [[0, 1, 0, 2], [1, 3, 1, 1]]),
        ("month", [[2.5, 0.5], [1.5, 2.5]], [[0, 1, 0, 2], [1, 2, 1, 1]]),
    ],
)
def test_camtrapr(read, period, effort, captures):
    data = read(RECORDS, CAMERAS, species="Lynx", period=period)
    assert (data.effort.tolist(), data.captures.to_numpy().tolist()) == (effort, captures)


def test_cameras_by_night_and_records_while_they_were_off(read):
    with pytest.warns(DataWarning, match="line 5.*was off"):
        data = read(RECORDS, CAMERAS, species="lynx", period="night")
    assert data.effort.tolist() == [[1, 1, 1, 0, 0, 0, 0], [0, 1, 1, 0, 0, 1, 1]]
    assert data.captures.to_numpy().tolist() == [[0, 2, 0, 2]]
    with pytest.raises(DataError, match="species='lynx'"):
        read(RECORDS, CAMERAS)
    with pytest.raises(DataError, match="Check the clock"):
        read(RECORDS.replace("2021", "2020"), CAMERAS, species="lynx")


def test_cameras_that_rest_for_months_are_two_surveys(read):
    cameras = (
        "Station,x,y,Start,End,S\nA,0,0,2020-03-14,2020-03-15,a\nA,0,0,2021-03-14,2021-03-16,b\n"
    )
    records = "Station,Individual,Date,S\nA,1,2020-03-15,a\nA,1,2021-03-16,b\n"
    with pytest.warns(DataWarning, match="no detector worked between 2020-03-15 and 2021-03-14"):
        read(records, cameras)
    data = read(records, cameras, columns={"survey": "S"})
    assert data.effort.tolist() == [[1, 1, 0], [1, 1, 1]]
    assert data.captures["occasion"].tolist() == [2, 3]


def test_a_count_that_is_each_animals_total(read):
    rows = "".join(f"{name},{t + 1},A,{n}\n" for name, n in (("a", 3), ("b", 5)) for t in range(n))
    assert read("animal,occasion,trap,Count\n" + rows).captures["count"].sum() == 8


def test_dated_captures_with_days_that_had_none(read):
    captures = "tag,date,trap\na,2024-06-14,A\na,2024-06-17,B\n"
    with pytest.warns(DataWarning, match="occasions=4.*occasions=2"):
        read(captures)
    for given, wanted in (
        (4, [1, 4]),
        (2, [1, 2]),
        (["2024-06-13", "2024-06-14", "2024-06-17"], [2, 3]),
    ):
        data = read(captures, occasions=given)
        assert (data.captures["occasion"].tolist(), data.effort.shape[1]) == (wanted, wanted[1])


@pytest.fixture
def package(write, tmp_path):
    write(
        "deploymentID,locationID,latitude,longitude,deploymentStart,deploymentEnd\n"
        "d1,P,50,5,2021-05-01T12:00:00+02:00,2021-05-02T06:00:00+02:00\n"
        "d2,P,50,5,2021-05-02T18:00:00+02:00,2021-05-04T00:00:00+02:00\n"
        "d3,Q,50.01,5,2021-05-01T00:00:00+02:00,2021-05-04T00:00:00+02:00\n",
        "deployments.csv",
    )
    write(
        "observationID,deploymentID,eventStart,observationLevel,observationType,scientificName,"
        "count,sex,individualID\n"
        "1,d1,2021-05-01T23:00:00Z,event,animal,Lynx lynx,2,female,L1\n"
        "2,d1,2021-05-01T23:00:01Z,media,animal,Lynx lynx,2,female,L1\n"
        "3,d2,2021-05-03T10:00:00Z,event,animal,Lynx lynx,1,,L1\n"
        "4,d3,2021-05-03T10:00:00Z,event,blank,,,,\n"
        "5,d3,2021-05-03T11:00:00Z,event,animal,Vulpes vulpes,1,,\n",
        "observations.csv",
    )
    return tmp_path


def test_camtrap_dp(package):
    data = jaxcr.read_spatial(package, detector="count", species="Lynx lynx")
    assert data.detectors["detector"].tolist() == ["P", "Q"]
    assert data.effort.tolist() == [[0.5, 0.5, 1], [1, 1, 1]]
    assert data.captures.to_numpy().tolist() == [[0, 2, 0, 1], [0, 3, 0, 1]]
    assert data.covariates["sex"].tolist() == ["female"]
    # A hundredth of a degree of latitude at 50 N, by the length of the meridian's arc.
    assert np.ptp(data.detectors["y"]) == pytest.approx(1112.29, abs=0.05)


def test_a_deployment_whose_clock_was_wrong(package):
    file = package / "deployments.csv"
    flags = "timestampIssues", "false", "true", "false"
    file.write_text("".join(map("{},{}\n".format, file.read_text().split(), flags)))
    with pytest.raises(DataError, match=r"(?s)2 lines cannot.*times are wrong"):
        jaxcr.read_spatial(package, detector="count", species="Lynx lynx")
    data = jaxcr.read_spatial(package, detector="count", species="Lynx lynx", skip="invalid")
    assert (data.effort[0].tolist(), len(data.captures)) == ([0.5, 0.25, 0], 1)


def test_a_package_with_rounded_places_or_no_individuals(package):
    described = package / "datapackage.json"
    described.write_text(json.dumps({"coordinatePrecision": 0.01}))
    with pytest.warns(DataWarning, match="rounded"):
        jaxcr.read_spatial(described, detector="count", species="Lynx lynx")
    observations = package / "observations.csv"
    observations.write_text(observations.read_text().replace("L1", ""))
    with pytest.raises(DataError, match="identifies no individual"):
        jaxcr.read_spatial(package, detector="count")
    described.write_text(json.dumps({"resources": [{"name": "deployments", "path": "../d.csv"}]}))
    with pytest.raises(DataError, match="outside its folder"):
        jaxcr.read_spatial(described, detector="count")


def test_the_public_files(shared):
    def read(*names):
        return jaxcr.read_spatial(
            *(shared / "spatial" / name for name in names), detector="proximity"
        )

    tigers = read("tigerCH.csv", "tigerTraps.csv")
    assert "44 animals, 48 occasions, 68 detections, 120 detectors" in str(tigers)
    days = np.loadtxt(shared / "spatial/tigerTraps.csv", delimiter=",", skiprows=1)[:, 3:]
    np.testing.assert_array_equal(tigers.effort, days)
    cats = read("camtrapR-records.csv", "camtrapR-cameras.csv")
    assert (len(cats.animals), cats.effort.sum(axis=1).tolist()) == (3, [42, 43, 37.5])
