"""MARK files, rows per capture, and random data sets written in every form."""

import contextlib
import io
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcr


def read(content, suffix=".csv", **arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"data{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxcr.read_histories(path, **arguments)


def animals(data):
    """Each animal's history, mass and group, whatever the order of the rows."""
    rows = zip(data.histories, data.covariates["mass"], data.covariates["group"], strict=True)
    keys = [("".join(map(str, history)), str(mass), group) for history, mass, group in rows]
    return Counter(key for key, count in zip(keys, data.counts, strict=True) for _ in range(count))


@st.composite
def studies(draw):
    occasions = draw(st.integers(2, 12))
    history = st.integers(1, 2**occasions - 1).map(lambda k: f"{k:0{occasions}b}")
    mass = st.just(np.nan) | st.integers(-500, 99_999).map(lambda k: k / 100)
    rows = st.tuples(history, mass, st.sampled_from(["north", "süd"]), st.integers(1, 3))
    rows = draw(st.lists(rows, min_size=1, max_size=8))
    return pd.DataFrame(rows, columns=["ch", "mass", "group", "freq"])


def as_wide(study):
    codes = pd.DataFrame(map(list, study["ch"])).rename(columns=lambda k: f"y{k + 1}").astype(int)
    return codes.join(study.drop(columns="ch"))


def as_long(study):
    each = study.loc[study.index.repeat(study["freq"])].itertuples()
    rows = [
        (t + 1, f"a{k}", row.mass, row.group)
        for k, row in enumerate(each)
        for t, code in enumerate(row.ch)
        if code == "1"
    ]
    return pd.DataFrame(rows, columns=["occasion", "animal", "mass", "group"]).sort_values(
        "occasion"
    )


def as_mark(study, gap):
    records = [
        f"/* no. {row.Index};{gap}*/ {row.ch}{gap}{row.freq * (row.group == 'north')} "
        f"{row.freq * (row.group != 'north')} {'.' if np.isnan(row.mass) else row.mass}"
        for row in study.itertuples()
    ]
    return f";{gap}".join(records)


@st.composite
def files(draw):
    """A study, and one way of writing it: the content, the suffix and the arguments."""
    study = draw(studies())
    form = draw(st.sampled_from(["ch", "wide", "long", "mark"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    line_end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    if form == "mark":
        text = as_mark(study, draw(st.sampled_from([" ", "\t", line_end])))
        return (
            study,
            text.encode(encoding),
            ".inp",
            {"groups": ["north", "süd"], "covariates": "mass"},
        )
    table = {"ch": study, "wide": as_wide(study), "long": as_long(study)}[form]
    arguments = {"occasions": len(study["ch"][0])} if form == "long" else {}
    separator, decimal = draw(st.sampled_from([",.", ";,", "\t.", "\t,", " .", ",,", "xl"]))
    if separator == "x":
        table.to_excel(book := io.BytesIO(), index=False)
        return study, book.getvalue(), ".xlsx", arguments
    text = table.to_csv(
        sep=separator, decimal=decimal, na_rep="NA", lineterminator=line_end, index=False
    )
    return study, text.encode(encoding), ".csv", arguments


@pytest.mark.filterwarnings("ignore::jaxcr.DataWarning")  # Any history or mass may be drawn.
@settings(max_examples=250, deadline=None, derandomize=True)
@given(files())
def test_every_form_reads_back(file):
    study, content, suffix, arguments = file
    wanted = Counter()
    for row in study.itertuples():
        wanted[row.ch, str(row.mass), row.group] += row.freq
    assert animals(read(content, suffix, **arguments)) == wanted


SPLICES = st.binary(max_size=3) | st.sampled_from(
    [
        text.encode()
        for text in (*',;\t\n" .-0129eE#', "/*", "*/", "NA", "1e999", "٣", "²", "9" * 30)
    ]
)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxcr.DataWarning")
@settings(max_examples=600, deadline=None, derandomize=True)
@given(
    files(),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), SPLICES), min_size=1, max_size=4),
    st.booleans(),
)
def test_a_damaged_file_gives_a_result_or_a_data_error(file, edits, with_arguments):
    _, content, suffix, arguments = file
    for share, length, splice in edits:
        place = int(share * len(content))
        content = content[:place] + splice + content[place + length :]
    with contextlib.suppress(jaxcr.DataError):
        data = read(content, suffix, **arguments if with_arguments else {})
        assert len(data.covariates) == len(data.histories) == len(data.counts) > 0
        assert data.histories.any(axis=1).all()
        assert "animal" in str(data)


def test_mark_records_may_share_and_span_lines():
    data = read("/* a; b\n*/ 101 2 -1 3.5; 011\n0 0 4 ;110 1 0 /* c */ 1e1", ".txt", groups=2)
    np.testing.assert_array_equal(data.histories, [[1, 0, 1], [1, 0, 1], [1, 1, 0]])
    assert (list(data.counts), list(data.removed)) == ([2, 1, 1], [False, True, False])
    assert data.covariates.to_dict("list") == {"xa": [3.5, 3.5, 10], "group": ["1", "2", "1"]}


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("101 1 0;", {}, r"groups=2.*covariates=\['xa'\]"),
        ("101 1 0;", {"groups": 3}, "cannot be 3 group"),
        ("101 1;\n011\n1 110 1;\n111 1;", {}, "line 2.*ends with a semicolon"),
        ("0100 1;\n0002 1;\nUnmarked Seen Group=1;\n96 68;", {}, "mark-resight"),
        ("101 1;\n/* open\n011 1;", {}, "line 2: this comment is never closed"),
        ("101 1;\n01 1;", {}, "line 2.*different length"),
        ("101 1;\n011 x;", {}, "line 2.*not a frequency"),
        ("101 1 heavy;", {"covariates": "mass"}, "line 1, column 'mass'"),
        ("recovery matrix group=1;\n7 4 1;\n8 5;", {}, "ends with the numbers released"),
    ],
)
def test_wrong_mark_files(text, arguments, message):
    with pytest.raises(jaxcr.DataError, match=message):
        read(text, ".inp", **arguments)


@pytest.mark.parametrize(
    "text",
    [
        "H: S: RC: $COV:sex\n102 2 0 f\n/* a note */\n011 3 -1 m\n",
        "H:A1984 H: H:A1986 S: COV:sex\n1 0 2 2 f\n0 1 1 -3 m\n",
    ],
)
def test_the_headed_form(text):
    data = read(text, ".txt")
    assert (data.histories.tolist(), data.counts.tolist()) == ([[1, 0, 2], [0, 1, 1]], [2, 3])
    assert (data.removed.tolist(), data.covariates["sex"].tolist()) == ([False, True], ["f", "m"])


def test_rows_per_capture_sort_their_covariates_into_kinds():
    data = read(
        "Tag,Date,sex,mass,rain\n07,30/06/2024,f,20,3\n7,30/06/2024,,31,3\n"
        "7,2/07/2024,M,33,0\n7,2/07/2024,m,33,0\n07,13/07/2024,f,22,9\n",
        tags="exact",
    )
    np.testing.assert_array_equal(data.histories, [[1, 0, 1], [1, 1, 0]])
    assert list(data.covariates["sex"]) == ["f", "M"]
    masses = data.covariates[["mass1", "mass2", "mass3"]]
    np.testing.assert_array_equal(masses, [[20, np.nan, 22], [31, 33, np.nan]])
    assert list(data.occasion_covariates["rain"]) == [3, 0, 9]
    assert "1 repeated capture" in str(data)


@pytest.mark.parametrize(
    ("text", "arguments", "wanted"),
    [
        ("id,occasion\na,2\na,4\n", {}, [0, 1, 0, 1]),
        ("id,occasion\na,2\n", {"occasions": 3}, [0, 1, 0]),
        ("id,year\na,1990\na,1993\n", {"occasions": [1990, 1991, 1993]}, [1, 0, 1]),
        ("id,date\na,2024-01-02 06:30\n", {"occasions": ["2024-01-01", "2024-01-02"]}, [0, 1]),
        ("id,occasion,caught\na,1,0\na,2,1\n", {}, [0, 1]),
        ("id,occasion,state\na,1,B\na,2,A\n", {}, [2, 1]),
        ("id,occasion,state\na,1,B\na,2,\na,3,A\n", {}, [2, 3, 1]),
        ("id,occasion,state\na,1,0\na,2,0\n", {}, [1, 1]),
        ("id,occasion,state\na,1,B\na,1,A\na,2,B\na,3,A", {"keep_state": "first"}, [2, 2, 1]),
        ("id,occasion,state\na,1,B\na,1,A\na,2,B\na,3,A", {"keep_state": "last"}, [1, 2, 1]),
        ("id,occasion\na,1\nb,2\nc,3\n", {"same_animal": {"a": "b", "c": "b"}}, [1, 1, 1]),
        (
            "id,trip,date\na,Z,2024-06-13\n?,A,2024-07-13\n",
            {"columns": {"occasion": "trip"}, "missing": "?"},
            [1, 0],
        ),
    ],
)
def test_occasions_of_rows_per_capture(text, arguments, wanted):
    assert read(text, **arguments).histories.tolist() == [wanted]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,occasion,group\na,1,f\na,2,m\n", "line 3, column 'group'.*earlier row"),
        ("id,occasion\na,1\nb,2\nc,x\n", "line 4.*not an occasion"),
        ("id,year\na,1990\na,1993\n", "no captures in year 1991, 1992"),
        ("id,date\na,01/02/2024\na,02/01/2024\n", "day/month/year.*month/day/year"),
        ("id,occasion,hit\na,1,0\na,2,1\n", "columns={'caught': 'hit'}"),
        ("id,occasion,state\na,1,A\na,1,B\n", "keep_state='first'"),
    ],
)
def test_wrong_rows_per_capture(text, message):
    with pytest.raises(jaxcr.DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "arguments", "caught", "occasions"),
    [
        ("closed/voles.csv", {}, 56, 5),
        ("closed/voles-raw.txt", {"occasions": 5}, 56, 5),
        ("closed/voles-period6.csv", {}, 77, 5),
        ("closed/hare.csv", {}, 68, 6),
        ("closed/cottontail.inp", {}, 76, 18),
        ("closed/huggins.inp", {"groups": 2}, [199, 195], 7),
        ("closed/scenario1.csv", {}, 733, 5),
        ("closed/scenario2.csv", {}, 244, 5),
        ("open/dipper.inp", {"groups": ["male", "female"]}, [153, 141], 7),
        ("open/capsid.inp", {}, 1189, 13),
        ("open/mssurv.inp", {}, 12_022, 4),
        ("open/MSJS.inp", {}, 7239, 10),
        ("open/geese.inp", {}, 21_435, 6),
        ("open/geese-headerless.csv", {"occasions": 6, "covariates": "freq"}, 21_435, 6),
        ("open/geese-500.csv", {}, 500, 6),
        ("misid/ghosts.csv", {}, 215, 5),
        ("misid/bands.csv", {}, 10, 4),
    ],
)
def test_public_files(shared, name, arguments, caught, occasions):
    data = jaxcr.read_histories(shared / name, **arguments)
    groups = data.covariates.get("group", np.zeros(len(data.counts)))
    assert list(pd.Series(data.counts).groupby(groups).sum()) == list(np.ravel(caught))
    assert len(data.occasions) == occasions
    assert data.counts[data.removed].sum() == 7 * ("capsid" in name)


def test_public_file_with_covariates(shared):
    data = jaxcr.read_histories(shared / "open/indcov1.inp", covariates=["mass", "square"])
    assert len(data.counts) == (shared / "open/indcov1.inp").read_text().count(";")
    np.testing.assert_allclose(data.covariates["mass"] ** 2, data.covariates["square"], rtol=1e-3)


@pytest.mark.long
def test_every_form_gives_the_same_draws(shared):
    voles = pd.read_csv(shared / "closed/voles.csv")
    histories = voles.filter(like="y").astype(str).agg("".join, axis=1)
    study = pd.DataFrame({"ch": histories, "mass": voles["mass"], "group": "north", "freq": 1})
    as_wide(study).to_excel(book := io.BytesIO(), index=False)
    forms = [
        jaxcr.read_histories(shared / "closed/voles.csv"),
        jaxcr.read_histories(shared / "closed/voles-raw.txt", occasions=5, covariates="mass"),
        jaxcr.read_histories(as_long(study)),
        jaxcr.read_histories(study.groupby(["ch", "mass"], as_index=False)["freq"].sum()),
        read(study[::-1].to_csv(sep=";", decimal=",", float_format="%.1f").encode("utf-16")),
        read(as_mark(study, " ").encode("cp1252"), ".inp", covariates="mass"),
        read(book.getvalue(), ".xlsx"),
    ]
    first, *others = (jaxcr.fit(jaxcr.Closed("~ mass"), data, seed=1).draws for data in forms)
    assert all(draws.equals(first) for draws in others)
