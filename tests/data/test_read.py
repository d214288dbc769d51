import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.data.tables.table import LIMITS

CLEAN = "y1,y2,y3,mass,site\n0,1,1,37.5,Rivière\n1,0,0,46,B\n1,1,0,,B\n"


def assert_clean(data):
    np.testing.assert_array_equal(data.histories, [[0, 1, 1], [1, 0, 0], [1, 1, 0]])
    np.testing.assert_array_equal(data.counts, 1)
    covariates = data.covariates.rename(columns=str.lower)
    assert list(covariates) == ["mass", "site"]
    np.testing.assert_array_equal(covariates["mass"], [37.5, 46, np.nan])
    assert list(covariates["site"]) == ["Rivière", "B", "B"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        CLEAN.replace("37.5", '"37,5"'),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,,,\n"),
        CLEAN.replace("y1,y2,y3,mass", " Y1,y2 ,Y3,MASS").replace(",,B", ",,b"),
        CLEAN.replace("y", "year_198"),
        CLEAN.replace("y1,y2,y3", "1984,1985,1987"),
        CLEAN.replace("0,1,1", "FALSE,TRUE,1.0"),
        CLEAN + "0,0,0,NA,\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Voles, June 1982\n" + CLEAN,
        "# exported on Monday\nTrapping grid 4,,,,\n" + CLEAN,
        '"",'
        + "".join(f"{k or ''}{',' * bool(k)}{line}\n" for k, line in enumerate(CLEAN.split())),
        "".join(f"{k or ''}{',' * bool(k)}{line}\n" for k, line in enumerate(CLEAN.split())),
        "y3,y1,y2,mass,site\n1,0,1,37.5,Rivière\n0,1,0,46,B\n0,1,1,,B\n",
        "ch,mass,site\n011,37.5,Rivière\n100,46,B\n110,,B\n",
    ],
)
def test_ordinary_files_read_like_the_clean_one(write, content):
    assert_clean(jaxcr.read_histories(write(content)))


def test_frames_and_workbooks(write, tmp_path):
    frame = pd.read_csv(write(CLEAN))
    for form in (
        frame,
        frame.convert_dtypes(),
        frame.astype({"y1": bool, "y2": float, "site": "category"}),
    ):
        assert_clean(jaxcr.read_histories(form))
    path = tmp_path / "book.xlsx"
    frame.to_excel(path, startrow=2, startcol=1)
    assert_clean(jaxcr.read_histories(path))
    with pd.ExcelWriter(path) as book:
        frame.head(1).to_excel(book, sheet_name="old")
        frame.to_excel(book, sheet_name="new")
    assert_clean(jaxcr.read_histories(path, sheet="new"))
    with pytest.raises(jaxcr.DataError, match=r"sheets old, new. Choose one with sheet="):
        jaxcr.read_histories(path)


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        (CLEAN.partition("\n")[2], {"occasions": 3, "covariates": ["mass", "site"]}),
        (CLEAN.replace("y1,y2,y3", "a,b,c"), {"occasions": ["a", "B", "c"]}),
        (CLEAN.replace("y1,y2,y3", "a,b,c"), {"occasions": 3}),
        (CLEAN.replace("\n", ",x\n"), {"covariates": ["mass", "site"]}),
        ("ch,mass,site\n11,37.5,Rivière\n100,46,B\n110,,B\n", {"occasions": 3}),
        ("ch,mass,site\n11.0,37.5,Rivière\n100.0,4\uff16,B\n110.0,,B\n", {"occasions": 3}),
        ("011,37.5,Rivière\n100,46,B\n110,,B\n", {"covariates": ["mass", "site"]}),
    ],
)
def test_arguments_settle_what_the_file_does_not(write, text, arguments):
    assert_clean(jaxcr.read_histories(write(text), **arguments))


def test_frequencies_removals_states_and_unsampled_occasions(write):
    data = jaxcr.read_histories(write("ch,count,Group\nA.B,3,1\n0.b,-2,2\nB.0,0,1\n0.0,2,2\n"))
    np.testing.assert_array_equal(data.histories, [[1, 0, 2], [0, 0, 2]])
    assert (list(data.counts), list(data.removed), data.states) == (
        [3, 2],
        [False, True],
        ("A", "B"),
    )
    assert list(data.sampled.all(axis=0)) == [True, False, True]
    assert list(data.covariates["group"]) == ["1", "2"]
    for part in (
        "5 animals",
        "line 5: never caught",
        "frequency of 0",
        "A (3), B (5)",
        "not sampled",
    ):
        assert part in str(data)


def test_series_are_by_occasion_if_all_animals_share_them(write):
    data = jaxcr.read_histories(write("y1,y2,mass1,mass2,rain1,rain2\n1,0,3,,7,9\n1,1,4,5,7,9\n"))
    assert list(data.covariates) == ["mass1", "mass2"]
    assert data.occasion_covariates.to_dict("list") == {"rain": [7, 9]}
    assert "time-varying" in str(data)


def test_measurements_with_units_do_not_pass_as_labels(write):
    data = jaxcr.read_histories(write("y1;y2;mass;area\n1;0;37g;1.241,5\n1;1;40g;2 100\n"))
    assert str(data).count("is not a number") == 2


def test_tags_and_doubtful_numbers_stay_text(write):
    data = jaxcr.read_histories(write('y1,y2,tag,area\n1,0,007,"1,200"\n1,1,12,950\n'))
    assert data.covariates.to_dict("list") == {"tag": ["007", "12"], "area": ["1,200", "950"]}
    assert "may be a decimal or thousands" in str(data)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("y1,y2\n", "no rows"),
        ("y1,y2\n0,0\n", "no animal"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "not text"),
        (b"PK\x03\x04 broken", "not a readable .xlsx"),
        *(
            (CLEAN.replace("1,0,0", f"1,{stray},0"), "line 3, column 'y2'")
            for stray in ("x", "O", "?", "-1", "0.5", "10", "")
        ),
        (CLEAN.replace("1,0,0", "1,0"), "line 3: 4 cells"),
        (CLEAN.replace("46", "46,5"), "line 3: 6 cells"),
        (CLEAN.replace("Riv", '"Riv'), "line 2: a quotation mark"),
        (CLEAN.replace("y3", "y2"), "two columns called 'y2'"),
        (CLEAN.replace("y3", "yy3"), "'yy3' looks like an occasion"),
        (CLEAN.partition("\n")[2], "no header.*occasions="),
        ("a,b\n1,0\n", "found no capture histories"),
        ("y1,y2,z1,z2\n1,0,1,1\n", "could be y1, y2 or z1, z2"),
        ("ch\n101\n11\n", "line 3.*occasions=3 restores"),
        ("ch\n101\n01\n", "line 3.*different length"),
        ("ch\n1.01E+20\n", "spreadsheet"),
        ("ch,freq\n11,1.5\n", "line 2, column 'freq'"),
        ('ch,freq\n11,"1,000"\n', "line 2, column 'freq'"),
        ("ch,group\n11,\n10,a\n", "line 2.*names no group"),
        ("ch,freq\n11,2000000000\n", "animals; the limit is"),
        ("ch\n" + "1" * 1001, "occasions; the limit is"),
    ],
)
def test_wrong_and_ambiguous_files(write, content, message):
    with pytest.raises(jaxcr.DataError, match=message):
        jaxcr.read_histories(write(content))


def test_an_unnamed_column_that_may_be_frequencies(write):
    path = write("0;1;158\n1;0;20\n1;1;7\n")
    with pytest.raises(jaxcr.DataError, match="frequencies or a covariate"):
        jaxcr.read_histories(path, occasions=2)
    assert jaxcr.read_histories(path, occasions=2, covariates="freq").counts.sum() == 185


def test_sources_that_are_no_file(write, tmp_path, monkeypatch):
    path = write(CLEAN, "voles.csv")
    monkeypatch.setitem(LIMITS, "bytes", 10)
    for source, message in [
        (tmp_path / "vole.csv", "no file.*Did you mean 'voles.csv'"),
        (tmp_path, "Cannot read|limit"),
        ([[1, 0]], "a path or a pandas DataFrame"),
        (path, "bytes; the limit is 10"),
    ]:
        with pytest.raises(jaxcr.DataError, match=message):
            jaxcr.read_histories(source)
