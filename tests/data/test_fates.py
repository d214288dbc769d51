"""Files of deaths, nests and robust designs; and the model that each is said to be for."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr import DataError
from jaxcr.data.histories.fates import meaning_of
from jaxcr.data.histories.live_dead import data_type
from tests import oracles


@pytest.fixture
def read(write):
    return lambda text, name="data.csv", **more: jaxcr.read_histories(write(text, name), **more)


def records(data):
    """Each history with a dot where no one looked, and how many share it."""
    codes = np.where((data.sampled > 0) | (data.histories > 0), data.histories.astype(str), ".")
    found = {}
    for row, count in zip(map("".join, codes), data.counts.tolist(), strict=True):
        found[row] = found.get(row, 0) + count
    return found


def as_fitted(model, data):
    return records(model._adapted(data)[1])


RECOVERIES = {"100.": 85, "120.": 9, "102.": 4, "1002": 2, "010.": 50, "012.": 7, "0102": 3}
RECOVERIES |= {"001.": 35, "0012": 5}


@pytest.mark.parametrize(
    ("text", "name", "options"),
    [
        ("recovery matrix group=1;\n9 4 2;\n7 3;\n5;\n100 60 40;", "a.inp", {}),
        ("/* x */ Recovery Matrix Group = 1;\n9 4 2;\n0 7 3;\n0 0 5;\n100 60 40;", "a.txt", {}),
        (
            "year,banded,1970,1971,1972\n1970,100,9,4,2\n1971,60,,7,3\n1972,40,,,5",
            "a.csv",
            {"layout": "recovery-matrix"},
        ),
        ("a,b,c,never found\n9,4,2,85\n0,7,3,50\n0,0,5,35", "a.csv", {"layout": "recovery-matrix"}),
        (
            "100000 85; 110000 9; 100100 4; 100001 2;\n001000 50; 001100 7; 001001 3;\n"
            "000010 35; 000011 5;",
            "a.inp",
            {},
        ),
        (
            "L1,D1,L2,D2,L3,D3,n\n1,0,0,0,0,0,85\n1,1,0,0,0,0,9\n1,0,0,1,0,0,4\n1,0,0,0,0,1,2\n"
            "0,0,1,0,0,0,50\n0,0,1,1,0,0,7\n0,0,1,0,0,1,3\n0,0,0,0,1,0,35\n0,0,0,0,1,1,5",
            "a.csv",
            {},
        ),
    ],
)
def test_recoveries_in_each_form(read, text, name, options):
    data = read(text, name, **options)
    assert records(data) == RECOVERIES
    assert data_type(data).models == "DeadRecovery"


def test_marks_summary_of_known_fates(read):
    data = read("known fate group=1;\n10 2;\n12 1;", "a.inp")
    assert as_fitted(jaxcr.KnownFate(), data) == {"11.": 8, "12.": 2, ".11": 11, ".12": 1}


def test_known_fates_with_a_code_for_each_occasion(read):
    data = read("ch\n1112\n1010\n0102")
    assert as_fitted(jaxcr.KnownFate(), data) == {"1112": 1, "111.": 1, ".112": 1}


NESTS = {"111..2": 1, ".11111": 1, "...1.2": 1}


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Nest Survival Group=1;\n/* a */ 3 5 8 1 1;\n4 8 8 0 1;\n6 6 8 1 1;", "a.inp"),
        ("3 5 8 1 1;\n4 8 8 0 1;\n6 6 8 1 1;", "a.inp"),
        ("/*a*/ 3 5 8 1 1\n/*b*/ 4 8 8 0 1\n/*c*/ 6 6 8 1 1", "a.txt"),
        ("FirstFound,LastPresent,LastChecked,Fate\n3,5,8,0\n4,8,8,1\n6,6,8,0", "a.csv"),
        (
            "nest,a,b,c,fate\nx,2020-05-03,2020-05-05,2020-05-08,1\n"
            "y,2020-05-04,2020-05-08,2020-05-08,0\nz,2020-05-06,2020-05-06,2020-05-08,1",
            "a.csv",
        ),
        ("FirstFound\tLastPresent\tLastChecked\tFate\n3\t5\t8\t1\n4\t8\t8\t0\n6\t6\t8\t1", "a.txt"),
        (
            "Nest,Date found,Last active,Last checked,Outcome\na,2020-05-03,2020-05-05,2020-05-08,"
            "Depredated\nb,2020-05-04,2020-05-08,2020-05-08,hatched\n"
            "c,2020-05-06,2020-05-06,2020-05-08,abandoned",
            "a.csv",
        ),
        (
            "nest,date,status\na,3 May 2020,active\nb,4 May 2020,eggs\na,5 May 2020,active\n"
            "c,6 May 2020,incubating\na,8 May 2020,failed\nb,8 May 2020,fledged\n"
            "c,8 May 2020,predated",
            "a.csv",
        ),
    ],
)
def test_nests_in_each_form(read, text, name):
    assert records(read(text, name)) == NESTS


def test_a_nests_age_follows_from_its_age_on_the_first_day(read):
    data = read("3 5 8 1 1 -1;\n4 8 8 0 1 2;", "a.inp", covariates=["AgeDay1"], layout="nest")
    assert data.covariates["AgeFound"].tolist() == [1, 5]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "collar,date,fate,sex\nA,2020-01-10,collared,f\nB,2020-02-03,collared,m\n"
            "C,2020-01-20,collared,f\nA,2020-03-15,Mortality,f\nB,2020-04-28,alive,m\n"
            "C,2020-02-11,collar failed,f",
            {"columns": {"animal": "collar"}},
        ),
        (
            "id,start date,end date,fate,sex\nA,10/01/2020,15/03/2020,killed,f\n"
            "B,03/02/2020,28/04/2020,alive,m\nC,20/01/2020,11/02/2020,censored,f",
            {},
        ),
        (
            "animal,deployed,last known,died,sex\nA,2020-01-10,2020-03-15,yes,f\n"
            "B,2020-02-03,2020-04-28,no,m\nC,2020-01-20,2020-02-11,no,f",
            {},
        ),
        (
            "id,entry,exit,fate,sex\nA,2020-01-10,2020-03-15,M,f\nB,2020-02-03,2020-04-28,E,m\n"
            "C,2020-01-20,2020-02-11,E,f",
            {"fates": {"M": "dead", "E": "censored"}},
        ),
    ],
)
def test_known_fates_from_dates(read, text, options):
    """Each is at risk from the month of its first record to that of its last."""
    data = read(text, period="month", **options)
    assert as_fitted(jaxcr.KnownFate(), data) == {"1112.": 1, ".1111": 1, "111..": 1}
    assert data.covariates["sex"].tolist() == ["f", "m", "f"]


RINGS = (
    "ring,date,event\nA,2018-06-10,ringed\nB,2018-06-12,ringed\nC,2018-06-12,ringed\n"
    "D,2019-06-11,ringed\nE,2019-06-20,ringed\nA,2018-11-02,shot\nB,2020-02-20,found dead\n"
)


def test_a_winters_deaths_belong_to_the_summer_before(read):
    data = read(RINGS, period="year")
    assert records(data) == {"12.": 1, "102": 1, "10.": 1, "01.": 2}
    assert data.occasions == (2018, 2019, 2020)
    with pytest.raises(DataError, match=r"no record after their marking.*DeadRecovery"):
        jaxcr.fit(jaxcr.KnownFate(), data)


TRAPPING = "tag,date,state of health\n" + "".join(
    f"{k % 5},2020-06-{13 + k // 4},well\n" for k in range(12)
)


def test_a_death_on_a_day_of_trapping_is_a_removal_or_a_carcass(read):
    log = TRAPPING + "2,2020-06-15,dead\n"
    for options in {}, {"secondary": [1, 2]}, {"layout": "live"}:
        with pytest.raises(DataError, match=r"line 14.*fates=\{'dead': \.\.\.\}"):
            read(log, **options)
    with pytest.raises(DataError, match="choose one"):
        read(log, fates={"dead": ...})
    removed = read(log, fates={"dead": "removed"}, secondary=[1, 2])
    assert (removed.histories.sum(), removed.removed.tolist()) == (13, [0, 0, 1, 0, 0])
    found = read(log, fates={"dead": "dead"}, layout="live")
    assert (found.histories.sum(), found.left_out["line"].tolist()) == (12, [14])
    assert read(log.replace("dead", "Died in trap")).removed.sum() == 1
    assert read("id,y1,y2,fate\na,1,0,DOA\nb,1,1,released").removed.tolist() == [True, False]


@pytest.mark.parametrize(
    ("phrase", "meaning"),
    [
        *((x, "dead") for x in ("dead, collar recovered", "Wolf kill", "killed by a car", "Mort")),
        *((x, "censored") for x in ("collar dead", "alive; collar dropped", "fall-off", "Cens")),
        *((x, None) for x in ("survived harvest", "failed", "not dead", "dead?", "dead/fall-off")),
        *((x, None) for x in ("mortality signal", "collar recovered", "dead (probably)")),
    ],
)
def test_a_fate_is_known_only_as_a_whole_phrase(phrase, meaning):
    assert meaning_of(phrase) == meaning


@pytest.mark.parametrize(("dead", "alive"), ["10", "01"])
def test_the_survivors_show_which_flag_is_a_death(read, dead, alive):
    rows = [
        f"a,2020-01-01,2020-02-20,{dead}",
        *(f"{k},2020-01-01,2020-03-30,{alive}" for k in "bc"),
    ]
    data = read("\n".join(["id,entry,exit,status", *rows]))
    assert (data.histories == 2).any(axis=1).tolist() == [True, False, False]
    with pytest.raises(DataError, match="Choose for each code"):
        read("\n".join(["id,entry,exit,status", *rows[:2]]))


def test_known_fates_count_the_time_at_risk(read):
    """Most are followed for a part of a year, and one is collared twice."""
    rng = np.random.default_rng(0)
    entry, lives, followed = (
        rng.integers(30, size=80),
        rng.exponential(900, 80),
        rng.integers(50, 700, 80),
    )
    days, died = np.minimum(lives.astype(int), followed), lives < followed
    table = pd.DataFrame({"id": np.arange(80) + 100, "fate": np.where(died, "dead", "censored")})
    table["start"] = np.datetime64("2020-03-01") + entry
    table["end"] = table["start"] + pd.to_timedelta(days, "D")
    again = (
        table[~died]
        .head(1)
        .assign(start=pd.Timestamp("2022-06-01"), end=pd.Timestamp("2022-06-30"))
    )
    data = jaxcr.read_histories(pd.concat([table, again]), period="year")
    years, grid = (days.sum() + 80 + 30) / 365.25, np.linspace(0.01, 0.99, 2000)
    weights = oracles.normalise(died.sum() * np.log(-np.log(grid)) + years * np.log(grid))
    fit = jaxcr.fit(jaxcr.KnownFate(), data, seed=1)
    oracles.assert_matches(fit.draws, {"S": oracles.moments(grid, weights)})
    assert not fit.check(100).flagged


def test_a_recovery_year_follows_the_marking_whatever_else_is_seen(read):
    seen = "".join(f"C,{2018 + k // 12}-{k % 12 + 1:02}-15,resighted\n" for k in range(6, 24))
    data = read(RINGS + seen, period="year")
    assert (data.histories == 2).argmax(axis=1).tolist() == [1, 2, 0, 0, 0]


RINGED = "Ring,Ringing date\nA,2018-06-10\nB,2018-06-12\nC,2018-06-12\nD,2019-06-11\nE,2019-06-20\n"
FOUND = "RING NO,Date\nA,22/11/2018\nB,20/02/2020\n"


def test_ringings_and_recoveries_in_each_form(read, write, tmp_path):
    wanted = records(read(RINGS, period="year"))
    files = [write(RINGED, "ringed.csv"), write(FOUND, "recoveries.csv")]
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, file in zip("ab", files, strict=True):
            pd.read_csv(file).to_excel(book, sheet_name=name, index=False)
    options = {"source": tmp_path / "book.xlsx", "sheet": ["a", "b"], "period": "year"}
    with pytest.raises(DataError, match="layout='live-dead'"):
        jaxcr.read_histories(**options)
    one_row = pd.read_csv(files[0]).assign(Recovered=["2018-11-22", "2020-02-20", *[None] * 3])
    for data in (
        jaxcr.read_histories(files, period="year"),
        jaxcr.read_histories(**options, layout="live-dead"),
        jaxcr.read_histories(one_row, period="year"),
    ):
        assert records(data) == wanted
    write(FOUND + "Z,25/02/2020\n", "recoveries.csv")
    with pytest.raises(DataError, match=r"recoveries\.csv, line 4.*no earlier record"):
        jaxcr.read_histories(files, period="year")
    data = jaxcr.read_histories(files, period="year", skip={"recoveries.csv": [4]})
    assert records(data) == wanted
    years = read("2018,2019,2020\n1,1,0\n1,0,1\n1,0,0\n0,1,0\n0,1,0", layout="live-dead")
    assert years.histories.tolist() == data.histories.tolist()


def test_movebanks_deployments(read):
    data = read(
        "tag-id,animal-id,deploy-on-date,deploy-off-date,deployment-end-type\n"
        "t1,a,2020-05-01 09:00:00.000,2020-05-02 23:59:00.000,removal\n"
        "t1,b,2020-05-03 09:00:00.000,2020-05-06 23:59:00.000,equipment-failure\n"
        "t2,a,2020-05-05 09:00:00.000,2020-05-06 23:59:00.000,dead\n"
    )
    assert as_fitted(jaxcr.KnownFate(), data) == {"111..12": 1, "..11111": 1}


def test_nest_numbers_that_come_again(read):
    visits = "1,2020-05-03,active", "1,2020-05-08,failed"
    text = "site,nest,date,status\n" + "".join(f"{k},{x}\n" for k in "AB" for x in visits)
    with pytest.raises(DataError, match=r"\['site', 'nest'\]"):
        read(text)
    assert records(read(text, columns={"animal": ["site", "nest"]})) == {"1....2": 2}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1001 1;\n1110 1;", {"layout": "live-dead"}, "line 2.*met after it was found dead"),
        ("1001 1;\n0100 1;", {"layout": "live-dead"}, "line 2.*before it is marked"),
        ("100 1;", {"layout": "live-dead"}, "odd length"),
        ("recovery matrix group=1;\n9 4;\n7;\n10 60;", {}, "13 were found dead"),
        ("nest survival group=1;\n3 5 8 1 1;\n4 8 8 1 1;", {}, "line 3.*active when last checked"),
        ("nest survival group=1;\n6 5 8 1 1;", {}, "before the nest was found"),
        ("1001 1;", {"secondary": [2, 3]}, "makes 5 occasions"),
        ("1001 1;", {"secondary": [2, 0, 2]}, "number of occasions in each period"),
    ],
)
def test_faults_in_marks_files(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, "a.inp", **options)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,2020-01-01,2020-03-01,presumed dead", "'presumed dead'.*fates="),
        ("A,2020-03-01,2020-01-01,dead", "is before the date"),
        ("A,2020-03-01,,alive", "is no date"),
    ],
)
def test_faults_in_dated_records(read, rows, message):
    with pytest.raises(DataError, match=message):
        read(
            f"id,entry,exit,fate\nB,2020-01-01,2020-02-01,dead\nC,2020-01-01,2020-02-01,dead\n{rows}"
        )


def test_a_robust_design_by_its_zero_intervals(read):
    data = read("/* time intervals = 0 2 0 0 1 */ 110101 2;\n001011 1;", "a.inp")
    assert (data.secondary, data.intervals) == ((2, 3, 1), (0, 2, 0, 0, 1))
    plain = read("110101 2;\n001011 1;", "a.inp")
    settings = jaxcr.RobustDesign(intervals=[0, 2, 0, 0, 1])._adapted(plain)[0]
    assert (settings.secondary, settings.intervals) == ((2, 3, 1), (2, 1))


def test_a_robust_design_by_its_sessions_and_nights(read):
    log = "tag,session,night\na,1,1\nb,1,2\na,2,1\nb,2,2\nc,2,3"
    assert read(log, columns={"occasion": ["session", "night"]}).secondary == (2, 3)


def test_an_untold_state_among_numbered_ones(read):
    data = read("ch\n1U2\n21u\n120")
    assert data.states == ("1", "2", "U")
    with pytest.raises(DataError, match="unknown='U'"):
        jaxcr.fit(jaxcr.Multistate(), data)


FILES = {
    "CJS": "11011 20;\n10100 30;\n01101 20;",
    "RobustDesign": "/* time intervals = 0 1 0 0 */ 11011 20;\n01101 20;",
    "KnownFate": "101010 20;\n101100 12;\n001011 9;",
    "DeadRecovery": "100000 80;\n100100 12;\n001001 9;\n001100 9;",
    "LiveDead": "100010 20;\n101001 12;\n001011 9;\n100000 40;",
    "NestSurvival": "nest survival group=1;\n3 5 8 1 1;\n4 8 8 0 1;",
}


@pytest.mark.parametrize("right", FILES)
@pytest.mark.parametrize("used", [*FILES, "Closed", "Multistate", "Pradel", "MtAlpha"])
def test_a_file_under_the_wrong_model_is_refused_with_the_right_ones_name(read, right, used):
    data = read(FILES[right], "a.inp")
    model = getattr(jaxcr, used)(**{"fixed": {"alpha": 0.9}} if used == "MtAlpha" else {})
    if used == right or (right == "CJS" and used not in FILES):
        assert model._bind(data).priors
        return
    with pytest.raises((DataError, jaxcr.ModelError), match=right):
        jaxcr.fit(model, data)
