"""Counts and broods, as people save them."""

import numpy as np
import pytest

import jaxcr


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "year,count\n2001,1200\n2002,\n2003,31\n",
        "Year;Breeding pairs\n2003;31\n2001;1200\n",
        "Winter,Geese\n2001/02,1200\n2002/03,NA\n2003/04,31\n",
        "Owls of the valley\n\nYear\tNo. of "
        "pairs\n2001.0\t1200.0\n2002.0\t\n2003.0\t31.0\nTotal\t1231\n",
        "year,observer,total\n2001,Ana,1200\n2002,Ana,NA\n2003,Ben,31\n",
    ],
)
def test_counts(saved, text):
    data = jaxcr.read_counts(saved(text))
    assert data.years.tolist() == [2001, 2002, 2003]
    np.testing.assert_array_equal(data.counts, [1200, np.nan, 31])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,count\n2001,4\n2002,5\n2001,6\n", "line 4, column 'year': '2001' is there twice"),
        (
            "year,count\n2001,4\n2002,5\n2003,c. 6\n",
            "line 4, column 'count': 'c. 6' is not a count",
        ),
        ("year,count\n2001,4\n2002,5\n03,6\n", "is not written as the other years are"),
        ("year,count\n2001,4\n2002,5\n2003,-1\n", "is below 0"),
        ('year,count\n2001,"1,200"\n2002,5\n2003,6\n', "may be a decimal or thousands"),
        ("year,males,females\n2001,4,5\n2002,5,6\n", "Say which it is"),
        ("year,count\n2001,4\n2002,\n", "two or more years"),
    ],
)
def test_counts_that_are_unclear(saved, text, message):
    with pytest.raises(jaxcr.DataError, match=message):
        jaxcr.read_counts(saved(text))


def test_the_user_settles_columns_codes_and_lines(saved):
    file = saved("year,males,females\n1,4,5\n2,5,-1\n3,1,7\n4,2,?!\n5,3,3\n")
    data = jaxcr.read_counts(file, columns={"count": "females"}, missing=-1, skip="invalid")
    np.testing.assert_array_equal(data.counts, [5, np.nan, 7, np.nan, 3])
    assert data.left_out["line"].tolist() == [5]


@pytest.mark.parametrize(
    ("text", "broods"),
    [
        ("year,nest,fledglings\n1,11,3\n1,12,0\n2,11,\n2,13,4\n", [1, 1, 1]),
        ("Year,Brood no.,Chicks fledged\n1,5,3\n1,6,0\n2,7,NA\n2,8,4\n", [1, 1, 1]),
        ("year,broods,young\n1,2,3\n2,5,0\n3,0,0\n4,3,4\n", [2, 5, 3]),
        ("Year,No. of nests,No. of young\n1,2,3\n2,5,0\n3,0,0\n4,3,4\n", [2, 5, 3]),
        ("Year,Pairs monitored,Young\n1,2,3\n2,5,0\n3,,\n4,3,4\n", [2, 5, 3]),
    ],
)
def test_broods(saved, text, broods):
    data = jaxcr.read_broods(saved(text))
    assert (data.young.tolist(), data.broods.tolist()) == ([3, 0, 4], broods)
    assert data.left_out["line"].tolist() == [4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,young\n1,30\n2,41\n3,28\n", "may be of many broods"),
        ("year,broods,young\n1,4,3\n2,0,4\n3,5,2\n", "too few broods"),
        ("year,broods,young\n1,4,2.5\n2,3,1.7\n", "not a number of young"),
        ("year,pairs,nests,young\n1,4,3,5\n2,3,3,1\n", "'broods': 'pairs'} or .*'nests'"),
    ],
)
def test_broods_that_are_unclear(saved, text, message):
    with pytest.raises(jaxcr.DataError, match=message):
        jaxcr.read_broods(saved(text))


def test_broods_need_no_years(saved):
    data = jaxcr.read_broods(saved("nest,young\na,3\nb,0\n"), columns={"year": None})
    assert data.young.tolist() == [3, 0]
