"""Spatial captures in every form, and each mistake in them."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxcr

TRAPS = "# id x y\n01 0 0 011 / oak 1.5\nA2 30 0 111 / ash 2\nA3 0 30 110 / oak 3 # shaded\n"
CAPTURES = "# a comment\nmay 07 2 01 F\nmay 07 -3 A2 F\nmay 7 1 A3 NA\njune NONE 3 0\n"
NAMES = {"covariates": ["sex"], "detector_covariates": ["tree", "height"]}


@pytest.fixture
def read(write):
    def read(captures=CAPTURES, traps=TRAPS, detector="multi", **settings):
        files = write(captures, "captures.txt"), write(traps, "traps.txt")
        return jaxcr.read_spatial(*files, detector=detector, **{"tags": "exact"} | settings)

    return read


def assert_as_written(data):
    assert data.surveys == ("may", "june")
    assert data.animals.to_numpy().tolist() == [["may", "07", True], ["may", "7", False]]
    assert data.captures.to_numpy().tolist() == [[0, 2, 0, 1], [0, 3, 1, 1], [1, 1, 2, 1]]
    assert data.detectors["detector"].tolist() == ["01", "A2", "A3"] * 2
    assert data.effort.tolist() == [[0, 1, 1], [1, 1, 1], [1, 1, 0]] * 2
    assert data.covariates["sex"].fillna("?").tolist() == ["F", "?"]
    assert data.detector_covariates[:3].to_numpy().tolist() == [
        ["oak", 1.5],
        ["ash", 2],
        ["oak", 3],
    ]


def test_a_survey_in_two_spellings_is_one(read):
    data = read("may a 2 A2\nMay a 3 A2\n", tags=None)
    assert (data.surveys, len(data.animals)) == (("may",), 1)
    assert "took 'May' as 'may'" in repr(data)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_secr_text(read, encoding):
    files = (text.replace("\n", "\r\n").encode(encoding) for text in (CAPTURES, TRAPS))
    assert_as_written(read(*files, **NAMES))


def test_places_for_names_and_effort_for_usage(read):
    captures = CAPTURES.replace(" 01 ", " 0 0 ").replace("A2", "30.0 0").replace("A3", "0 30")
    traps = TRAPS.replace("011", "0 1 1").replace("111", "1 1 1").replace("110", "1 1 0")
    assert_as_written(read(captures, traps, **NAMES))


def test_tables_and_a_workbook(read, tmp_path):
    captures = (
        "Session;ID;Occasion;Trap;sex\nmay;07;2;01;F\nmay;07;-3;A2;\nmay;7;1;A3;\njune;NONE;3;0;\n"
    )
    traps = (
        "detector;x;y;usage;tree;height\n01;0;0;011;oak;1,5\nA2;30;0;111;ash;2\nA3;0;30;110;oak;3\n"
    )
    assert_as_written(read(captures, traps))
    with pd.ExcelWriter(tmp_path / "both.xlsx") as book:
        for name, text in ("c", captures), ("t", traps.replace(",", ".")):
            header, *rows = (line.split(";") for line in text.splitlines())
            pd.DataFrame(rows, columns=header).to_excel(book, sheet_name=name, index=False)
    assert_as_written(jaxcr.read_spatial(tmp_path / "both.xlsx", detector="multi", tags="exact"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"captures": "s 1 1 A2\ns 1 2 A22\n"}, "line 2.*unknown detector. Did you mean 'A2'"),
        ({"captures": "s 1 1 30 0\ns 1 2 15 0\n"}, "line 2.*place of no known detector"),
        ({"captures": "s 1 1 01\n"}, "line 1.*detector was off"),
        ({"captures": "s 1 2 01\ns 1 2 A2\n"}, "line 2.*a trap holds its animal"),
        ({"captures": "s 1 2 A2\ns 2 2 A2\n", "detector": "single"}, "second animal"),
        ({"captures": "s 1 -1 A2\ns 1 2 A2\n"}, "after it was removed"),
        ({"captures": "s 1 4 A2\n"}, "after the last occasion, which is 3"),
        ({"captures": "s 1 0 A2\n"}, "count from 1"),
        ({"captures": "s 1 1 A2 F\ns 1 2 A2\n"}, "line 2: 4 cells"),
        ({"traps": "A2 -83.51 35.60\nA3 -83.52 35.61\n"}, "look like degrees"),
        ({"traps": "detector,lon,lat\nA2,-83.5,3560\n"}, "not in degrees"),
        ({"traps": "A2 0 0\nA2 9 9\n"}, "line 2.*second time"),
        ({"traps": "A2 0 0 101\nA3 9 9 11\n"}, "Were zeros stripped"),
        ({"traps": "A2 0 0\nA3 9 north\n"}, "line 2"),
        ({"traps": "1 2 1\n2 1 1\n", "captures": "s 1 1 1 1\n"}, "form='detector' or form='xy'"),
        ({"occasions": 5}, "usage or effort of 3"),
        ({"detector": "camera"}, "Choose from: proximity"),
        ({"unit": "ft"}, "'m' or 'km'"),
    ],
)
def test_mistakes(read, change, message):
    with pytest.raises(jaxcr.DataError, match=message):
        read(**change)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxcr.DataWarning")
@settings(max_examples=150, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.booleans(), st.integers(0, 70), st.integers(0, 6), st.text(' \n/#,;"-.019AeN', max_size=4)
)
def test_a_damaged_file_is_read_or_refused(read, which, start, length, text):
    files = [CAPTURES, TRAPS]
    files[which] = files[which][:start] + text + files[which][start + length :]
    with contextlib.suppress(jaxcr.DataError):
        data = read(*files)
        assert np.isfinite(data.effort).all()
        assert "detector" in str(data)


def test_the_public_files(shared):
    def read(*names, detector="proximity", unit=None):
        files = (shared / "spatial" / name for name in names)
        return jaxcr.read_spatial(*files, detector=detector, unit=unit)

    text, book = read("stoatcapt.txt", "stoattrap.txt"), read("stoat.xlsx")
    assert "20 animals, 7 occasions, 30 detections, 94 detectors" in str(text)
    pd.testing.assert_frame_equal(text.captures, book.captures)
    pd.testing.assert_frame_equal(text.detectors, book.detectors)
    assert "76 animals, 5 occasions" in str(read("capt.txt", "trap.txt", detector="multi"))
    wolverines = read("wolverine-captures.csv", "wolverine-detectors.csv", unit="km")
    assert "196 animals, 1 occasion, 372 detections, 17,266 detectors" in str(wolverines)


HEADED = "detector,x,y\nA,0,0\nB,30,0\n"


@pytest.mark.parametrize("book", [False, True])
def test_a_name_that_starts_like_a_comment_is_not_dropped(book, write, tmp_path):
    def read(name):
        table = pd.DataFrame({"animal": ["7", name], "occasion": [1, 2], "detector": ["A", "B"]})
        table.to_excel(workbook := tmp_path / "captures.xlsx", index=False)
        file = workbook if book else write(table.to_csv(index=False))
        return jaxcr.read_spatial(file, write(HEADED, "traps.csv"), detector="multi")

    assert len(read("# 12").animals) == 1
    with pytest.raises(jaxcr.DataError, match="3: '#12' may begin a comment"):
        read("#12")


def test_one_name_in_another_case_or_width_is_one_animal(read):
    data = read("animal,occasion,detector\nF1,1,A\nf1,2,B\nF\uff11,3,B\n", HEADED, tags="loose")
    assert data.animals["animal"].tolist() == ["F1"]
    assert "took 'f1' as 'F1'" in str(data)
