"""Each kind of fault in a table of histories, with its right result."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxcr
from jaxcr import DataError, DataWarning

HISTORIES = [[1, 0, 1], [0, 1, 1], [1, 1, 0], [1, 0, 0], [0, 0, 1]]
CAPTURES = [(k, t) for t in range(3) for k, row in enumerate(HISTORIES) if row[t]]


def wide(header="id,y1,y2,y3", yes="1", no="0", extra=""):
    extras = extra.split() or [None] * 5
    rows = (
        [f"v{k}", *(yes if x else no for x in row), extras[k]] for k, row in enumerate(HISTORIES)
    )
    return "\n".join([header, *(",".join(x for x in row if x is not None) for row in rows), ""])


def log(header, times, names=("a", "b", "c", "d", "e")):
    return "\n".join([header, *(f"{names[k]},{times[t]}" for k, t in CAPTURES), ""])


@pytest.fixture
def read(write):
    return lambda text, name="data.csv", **arguments: jaxcr.read_histories(
        write(text, name), **arguments
    )


def assert_right(data):
    assert sorted(np.repeat(data.histories, data.counts, axis=0).tolist()) == sorted(HISTORIES)
    assert data.sampled.all()


DAYS = "2024-06-28", "2024-06-29", "2024-06-30"


@pytest.mark.parametrize(
    "text",
    [
        *(
            wide(yes=y, no=n)
            for y, n in [("x", ""), ("Yes", "No"), ("T", "F"), ("+", "-"), ("✓", "")]
        ),
        wide("id,2019,2020*,2021 (wet)"),
        wide("Tag,Sep,Oct,Nov"),
        wide("Tag,2010/11,2011/12,2012/13"),
        "y1,y2,y3\n1,0,1\n,1,1\n1,1,0\n1,0,0\n,,1\n",
        "y1,y2,y3\nN,,R\n,N,R\nN,R,\nN,,\n,,N\n",
        wide() + "Total,3,2,3\nNew,3,1,1\nn = 5\n",
        log("tag,date", ["31-Dec", "1-Jan", "2-Jan"]),
        log("tag,Month,Day", ["5,31", "6,1", "6,2"]),
        log("tag,Season", ["2015/16", "2016/17", "2017/18"]),
        log("tag,occasion,x,y,wet1,wet2", ["1,0,0,0,0", "2,1,1,0,1", "3,0,1,1,0"]),
        wide("Tag,30-Dec,31-Dec,1-Jan"),
        wide("Tag,X2024.06.28,X2024.06.29,X2024.06.30"),
        wide("Tag,45446,45447,45448"),
        wide("Tag,y1,y2,y3,Date", extra="2024-01-01 " * 5),
        wide() + "Summe,3,2,3\n",
        wide() + ",3,2,3\nMean,0.6,0.4,0.6\n\nKey\nNote: 1 is caught, 0 is not\n",
        wide().replace("v2", "id,y1,y2,y3\nv2"),
        wide("Animal,Night,,,Sex\n,1,2,3,", extra="F M F M F"),
        wide("id,y1,y2,y3,mass\n,-,-,-,g", extra="31 32 33 34 35"),
        log("Who,When,\nTag,Date,Remark", [f"{day},wet" for day in DAYS]),
        wide("id,y1,y2,y3\n," + ",".join(DAYS)),
        'ch,freq\n"1,0,1",1\n"0,1,1",1\n"1,1,0",1\n"1,0,0",1\n"0,0,1",1\n',
        log("Ring No.,Visit", "123"),
        log("PIT_tag,Occasion", ["Night 1", "Night 2", "Night 3"]),
        log("tagID,Date captured", ['"June 28th, 2024"', "29 Jun 2024", "Sun 30 June 2024"]),
        log("band,date,time", [f"{day},7:15 am" for day in DAYS]),
        log("Individual,Year,Month,Day", ["2024,Jun,28", "2024,Jun,29", "2024,Jun,30"]),
        log("Individual,when", DAYS),
        wide("id,First,R1,R2"),
        wide("id,Mon,Tue,Wed"),
        wide("id,y1,y2,y3,count", extra="2 2 2 1 1"),
        wide("id,y1,y2,y3,count", extra="9 0 4 4 17"),
        wide("id,y1,y2,y3,frequency", extra="150010 150030 150050 150070 150090"),
        wide().replace("v", "SD-").replace("SD-4", "Total"),
        wide("site,id,y1,y2,y3").replace("\nv", "\nKey Largo,v"),
        log("Lynx ID,captdate", DAYS),
        log("tag,date", ["30-Dec-68", "31-Dec-68", "1-Jan-69"]),
        log("tag  night", "123").replace(",", "\t"),
        log("animal,date", ["45446.3", "45447.4", "45448.3"]),
    ],
)
def test_what_is_sure_is_read_without_a_warning(read, text):
    data = read(text)
    assert_right(data)
    assert data.intervals is None


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (wide("id,a,b,c"), {"occasions": ["a", "b", "c"]}),
        (wide().replace("v0,1,0,1", "v0,1,0,0\nV0,0,0,1"), {"columns": {"animal": "id"}}),
        (log("tag,date", ["6/1/24", "6/2/24", "6/3/24"]), {"date_order": "mdy"}),
        (log("tag,date", DAYS, ["A-07", *"bcde"]).replace("A-07", "a7", 1), {"tags": "loose"}),
        (log("tag,date", DAYS, ["bR", "BR", *"cde"]), {"tags": "exact"}),
        (log("tag,date", DAYS, ["Ada", "New", "Cy", "Di", "Ed"]), {"missing": {"tag": []}}),
        (log("tag,date", DAYS, ["NA", "NB", "NC", "ND", "NE"]), {"missing": {"tag": []}}),
        (log("tag,date", DAYS) + "a,yesterday\nb\n", {"skip": "invalid"}),
        (
            log("tag,date,Species", [f"{x},vole" for x in DAYS]) + "z,2024-06-28,shrew\n",
            {"species": "vole"},
        ),
        (
            log("plot,clip,night", "123", ["E,1", "W,1", "W,2", "E,2", "E,3"]),
            {"columns": {"animal": ["plot", "clip"]}},
        ),
    ],
)
def test_two_readings_are_refused_and_the_advice_settles_it(read, text, advice):
    ((name, value),) = advice.items()
    with pytest.raises(DataError, match=re.escape(f"{name}={value!r}")):
        read(text)
    assert_right(read(text, **advice))


def test_every_line_is_in_the_data_or_left_out(read):
    text = "Voles of the meadow\n" + wide() + "v5,0,0,0\nv6,1,?,0\nv7,1,1\nv8,1,1,1\n* it rained\n"
    with pytest.raises(DataError, match=r"(?s)2 lines cannot be read.*line 9.*line 10"):
        read(text)
    data = read(text, skip=[9, 10, 11])
    assert_right(data)
    assert data.left_out["line"].tolist() == [1, 8, 9, 10, 11, 12]
    assert data.left_out["text"].iloc[-1] == "* it rained"
    assert read(text, skip="invalid").counts.sum() == 6


@pytest.mark.parametrize(
    "argument",
    [
        {"fates": {"DOA": "removed"}},
        {"codes": {"7": "0"}},
        {"same_animal": {"x": "y"}},
        {"skip": [40]},
        {"period": "month"},
        {"species": "vole"},
        {"secondary": "burst"},
        {"columns": {"freq": ["y1", "y2"]}},
        {"columns": {"state": "id"}},
    ],
)
def test_no_argument_is_ignored(read, argument):
    with pytest.raises(DataError, match=next(iter(argument))):
        read(wide(), **argument)


def test_a_code_that_stands_for_unseen(read):
    text = "y1,y2,y3\n" + "1,3,1\n3,1,1\n1,1,3\n" * 3
    with pytest.raises(DataError, match="no history has a 0"):
        read(text)
    assert read(text, codes={3: 0}).histories.sum() == 18
    assert read(text, codes={}).states == ("1", "3")


@pytest.mark.parametrize("name", ["XXX", "0"])
def test_a_name_that_stands_for_many_animals(read, name):
    text = "tag,occasion\n" + "".join(f"V{k % 12},{1 + k // 12}\n" for k in range(24))
    text += f"{name},1\n{name},2\n" * 2
    with pytest.warns(DataWarning, match=re.escape(f"missing={{'tag': ['{name}']}}")):
        read(text)
    assert read(text, missing={"tag": name}).counts.sum() == 12


def test_a_third_sex_is_questioned_and_two_spellings_are_one(read):
    with pytest.warns(DataWarning, match="'I' was taken as a value"):
        data = read(wide("id,y1,y2,y3,sex", extra="F male M I I"))
    assert data.covariates["sex"].tolist() == ["F", "M", "M", "I", "I"]


def test_two_sites_beside_blanks_are_states(read):
    assert read("y1,y2,y3\nN,,S\n,S,\nS,N,\n").histories.tolist() == [
        [1, 0, 2],
        [0, 2, 0],
        [2, 1, 0],
    ]


def test_a_record_number_is_not_the_animal(read):
    rows = log("Ring,Date", DAYS).split()
    assert_right(read("\n".join(f"{k or 'ID'},{row}" for k, row in enumerate(rows))))


def test_two_columns_that_name_the_animals_differently(read):
    text = "ring,tag,occasion\n1,a,1\n1,b,2\n2,b,1\n"
    with pytest.raises(DataError, match="tell the animals apart differently"):
        read(text)
    assert read(text, columns={"animal": "ring"}).histories.tolist() == [[1, 1], [1, 0]]


def test_headers_that_no_table_knows(read):
    text = log("Tier,Fang", "123")
    with pytest.raises(DataError, match="columns="):
        read(text)
    assert_right(read(text, columns={"animal": "Tier", "occasion": "fang"}))
    for wrong, message in [
        ({"animal": "Teir"}, "Did you mean 'Tier'"),
        ({"anmal": "Tier"}, "'animal'"),
    ]:
        with pytest.raises(DataError, match=message):
            read(text, columns=wrong)


@pytest.mark.parametrize("header", ["n", "No. of birds", "Number", "Anzahl"])
def test_frequencies_under_other_names(read, header):
    counts = [9, 4, 1, 12, 3, 1, 2, 7, 1, 5] * 3
    text = f"ch,{header}\n" + "".join(f"{k + 1:05b},{n}\n" for k, n in enumerate(counts))
    if header == "Anzahl":
        with pytest.raises(DataError, match="'freq': 'Anzahl'"):
            read(text)
    data = read(text, columns={"freq": header} if header == "Anzahl" else None)
    assert data.counts.tolist() == counts


@pytest.mark.parametrize(
    "tags", [["9.85121E+14", "9,85122E+14"], [f"98512{k}000000000" for k in range(3)]]
)
def test_rounded_tags_are_refused(read, tags):
    with pytest.raises(DataError, match="spreadsheet has rounded"):
        read("tag;occasion\n" + "".join(f"{tag};1\n" for tag in tags))


@pytest.mark.parametrize(
    ("values", "taken", "code"),
    [
        ("31 -999 42 35 38", True, -999),
        ("31 unk 42 35 38", True, "unk"),
        ("31 9999 42 35 38", False, 9999),
        ("F U M F M", False, "U"),
        ("ad ? juv ad ad", False, "?"),
    ],
)
def test_codes_for_unknown(read, values, taken, code):
    text = wide("id,y1,y2,y3,trait", extra=values)
    with pytest.warns(DataWarning, match=rf"'trait'.*missing=\[{re.escape(repr(code))}\]"):
        assert read(text).covariates["trait"].isna().sum() == taken
    assert read(text, missing=[code]).covariates["trait"].isna().tolist() == [0, 1, 0, 0, 0]
    assert not read(text, missing=[]).covariates["trait"].isna().any()


@pytest.mark.parametrize(
    "values", ["U L U L L", "-1 0 1 0 -1", "-120 -99 -80 -101 -95", "0 3 5 9 1"]
)
def test_values_that_only_look_like_codes(read, values):
    assert not read(wide("id,y1,y2,y3,trait", extra=values)).covariates["trait"].isna().any()


def test_a_code_in_a_history_is_not_sampled(read):
    data = read("y1,y2,y3,age\n1,-1,0,0\n0,-1,1,4\n", missing=[-1, 0])
    assert data.sampled.tolist() == [[True, False, True]] * 2
    assert data.covariates["age"].isna().tolist() == [True, False]


def test_a_frame_with_a_sheets_blanks_and_margins(write):
    frame = pd.read_csv(write(wide(no="") + "Total,3,2,3\n* one trap was flooded\n"))
    assert_right(jaxcr.read_histories(frame))


def test_merged_headers_and_dates_in_a_workbook(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["Animal", "Caught on", None, None, "Sex"])
    sheet.append([None, *(datetime.datetime(2024, 6, day) for day in (20, 21, 24)), None])
    for k, row in enumerate(HISTORIES):
        sheet.append([f"v{k}", *row, "F"])
    book.save(tmp_path / "book.xlsx")
    data = jaxcr.read_histories(tmp_path / "book.xlsx")
    assert_right(data)
    assert (list(data.covariates), data.intervals) == (["Animal", "Sex"], (1, 3))


@pytest.mark.parametrize(
    ("days", "period", "intervals"),
    [
        (["2024-06-01", "2024-06-15", "2024-07-27"], None, (1, 3)),
        (["2024-06-01", "2024-06-15", "2024-07-27"], "day", (14, 42)),
        (["2024-06-01", "2024-06-15", "2024-07-27"], "week", (2, 6)),
        (["2024-06-01", "2024-06-15", "2024-07-27"], 10, (1, 4)),
        (["2023-11-30", "2023-12-01", "2024-03-15"], "month", (1, 3)),
        (["2019-05-30", "2020-07-01", "2023-06-15"], "year", (1, 3)),
        (["2024-01-01", "2024-02-01", "2024-03-01"], None, None),
    ],
)
def test_gaps_between_dates(read, days, period, intervals):
    for text in log("tag,date", days), wide("tag," + ",".join(days)):
        data = read(text, period=period)
        assert_right(data)
        assert data.intervals == intervals


def test_numbered_occasions_take_their_gaps_from_the_dates(read):
    data = read(log("tag,occasion,date", ["1,2024-06-01", "2,2024-06-08", "3,2024-06-29"]))
    assert data.intervals == (1, 3)


def test_a_listed_date_with_no_captures_is_an_occasion(read):
    data = read(log("tag,date", DAYS), occasions=["2024-06-26", *DAYS])
    assert (data.counts @ data.histories).tolist() == [0, 3, 2, 3]
    assert data.intervals == (2, 1, 1)


def test_runs_of_trapping_that_cross_the_ends_of_months(read):
    runs = ["2024-04-30", "2024-05-01"], ["2024-06-10", "2024-06-11"], ["2024-08-30", "2024-08-31"]
    text = "tag,date\n" + "".join(f"{k},{day}\n" for k, t in CAPTURES for day in runs[t])
    with pytest.warns(DataWarning, match="period='burst'"):
        read(text, period="month")
    assert read(text).secondary == read(text, secondary="burst").secondary == (2, 2, 2)
    data = read(text, period="burst")
    assert_right(data)
    assert data.intervals == (1, 81 / 41)


def test_bursts_are_found_beside_a_far_longer_break(read):
    firsts = np.datetime64("2024-05-13") + np.array([0, 21, 42, 700])
    text = "tag,date\n" + "".join(f"a,{day + k}\n" for day in firsts for k in range(3))
    assert len(read(text, period="burst").occasions) == 4


def test_nights_that_are_numbered_within_sessions(read):
    text = "tag,session,night\na,1,1\na,2,1\nb,1,2\nb,2,2\n"
    assert read(text).secondary == (2, 2)
    data = read(text, columns={"occasion": ["session", "night"]}, layout="live")
    assert data.histories.tolist() == [[1, 0, 1, 0], [0, 1, 0, 1]]


def test_dates_that_a_spreadsheet_half_converted(read):
    with pytest.warns(DataWarning, match="swapped their day and month"):
        read(log("tag,date", ["2024-12-06", "13/06/2024", "14/06/2024"]))


def test_marks_statements(read):
    data = read(
        "proc title Voles;\nglabel(2)=Lower field;\nglabel(1)=Upper;\n110 2 0;\n011 1 4;", "v.inp"
    )
    assert data.covariates["group"].tolist() == ["Upper", "Upper", "Lower field"]
    assert data._origin.lines.tolist() == [4, 5, 5]


def pairs(*records):
    return "".join(f"{history} 15;\n" for history in records)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (pairs("110000", "101100", "101010", "001011"), "known fates"),
        (pairs("110000", "100100", "100000", "001001"), "dead recoveries"),
        (pairs("101001", "100010", "100100", "001010"), "live recaptures with dead"),
    ],
)
def test_ldld_pairs_are_no_recaptures_unless_the_user_insists(read, text, kind):
    with pytest.raises(DataError, match=f"{kind}.*layout='live'"):
        jaxcr.fit(jaxcr.CJS(), read(text, "data.inp"))
    assert read(text, "data.inp", layout="live").counts.sum() == 60


def test_a_triangle_of_counts_must_be_named(read):
    with pytest.raises(DataError, match=r"layout='m-array'.*layout='recovery-matrix'"):
        read("V1,V2,V3,V4\n9,2,0,30\n0,7,1,22\n0,0,8,19\n")


def test_occupancy_is_questioned(read):
    with pytest.warns(DataWarning, match="occupancy"):
        read(pairs("000", "101", "011", "110"), "sites.inp")


def test_distances_by_other_headers(write):
    text = (
        "Line;Length (km);Perp. dist (m);Herd size;Detected\nA;1.200,5;12;3;1\nA;1.200,5;40;1;0\n"
        "B;2.000;7,5;2;1\nTotal;3200;;6;\n"
    )
    data = jaxcr.read_distances(write(text))
    assert (data.distances.tolist(), data.covariates["size"].tolist()) == ([12, 7.5], [3, 2])
    assert (data.unit, data.effort, data.effort_unit) == ("m", 3200.5, "km")
    with pytest.raises(DataError, match="is in m"):
        jaxcr.read_distances(write(text), unit="km")


def test_an_object_that_two_observers_saw_counts_once(write):
    text = "object,observer,detected,distance\n1,1,1,5\n1,2,1,5\n2,1,0,9\n2,2,1,9\n3,1,0,7\n"
    assert jaxcr.read_distances(write(text)).distances.tolist() == [5, 9]
