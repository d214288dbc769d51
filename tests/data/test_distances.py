"""Distance's flat file, and the tables that field workers make in its place."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr import DataError, DataWarning

FLAT = """Region.Label,Area,Sample.Label,Effort,object,distance,size
South,10,1,2000,1,12.5,2
South,10,1,2000,2,3,1
South,10,2,1500,,,
North,90,1,3000,3,40,5
North,90,2,0,,,
North,90,3,1000,,NA,
"""


def test_a_flat_file(write):
    data = jaxcr.read_distances(write(FLAT))
    assert data.transects.values.tolist() == [
        ["South", 10, "1", 2000],
        ["South", 10, "2", 1500],
        ["North", 90, "1", 3000],
        ["North", 90, "3", 1000],
    ]
    assert (data.effort, data.distances.tolist()) == (7500, [12.5, 3, 40])
    assert data._transect_of.tolist() == [0, 0, 2]
    assert "90 km²; 2 transect(s), 1 with no detection" in str(data)
    assert "lengths of line to be in m" in str(data)


@pytest.mark.parametrize(
    ("header", "given", "area"),
    [
        ("Area", "ha", 0.1),
        ("Area (ha)", None, 0.1),
        ("area_m2", None, 1e-5),
        ("Stratum area [km²]", None, 10),
        ("Area (sq km)", "km2", 10),
    ],
)
def test_units_of_area(write, header, given, area):
    data = jaxcr.read_distances(write(FLAT.replace("Area", header)), area_unit=given)
    assert data.transects["area"][0] == pytest.approx(area)
    assert "took the areas" not in str(data)


def test_another_species_leaves_its_transect_in_the_survey(write):
    text = "transect,effort,species,distance\nA,5,deer,1\nA,,deer,2\nB,7,boar,3\n"
    data = jaxcr.read_distances(write(text), species="deer")
    assert (data.effort, data._transect_of.tolist()) == (12, [0, 0])


def test_a_total_effort_is_shared_among_the_transects(write):
    data = jaxcr.read_distances(write("point,distance\nA,1\nB,\nC,3\n"), effort=6)
    assert data.transects["effort"].tolist() == [2, 2, 2]
    assert jaxcr.read_distances(write(FLAT), effort=15).transects["effort"].tolist() == [4, 3, 6, 2]


@pytest.mark.parametrize(
    ("text", "bands"),
    [
        ("distbegin,distend\n0,10\n10,25\n25,\n", None),
        ("Distance from (m),Distance to (m),distance\n0,10,5\n10,25,17.5\n25,Inf,99\n", None),
        ("distance\n0-10\n10 to 25 m\n>25\n", None),
        ("point,Dist (m)\nA,<10\nA,11\u201325\nB,25+\n", None),
        ("distance\n9.9\n24\n26\n", [0, 10, 25]),
        ("distbegin,distend\n5,10\n10,15\n25,50\n", [0, 10, 25]),
    ],
)
def test_bands(write, text, bands):
    data = jaxcr.read_distances(write(text), bands=bands)
    assert data.bands.tolist() == [[0, 10], [10, 25], [25, np.inf]]


def test_a_distance_on_an_edge_whatever_the_rounding():
    data = jaxcr.read_distances(pd.DataFrame({"distance": [0.9, 2.4]}), bands=np.arange(9) * 0.3)
    assert data.bands.tolist() == [[0.9, 1.2], [2.1, 2.4]]


def test_some_distances_in_bands_and_some_exact(write):
    data = jaxcr.read_distances(write("distbegin,distend,distance\n0,10,\n,,7\n"))
    assert data.bands.tolist() == [[0, 10], [7, 7]]


@pytest.mark.parametrize(
    ("header", "values", "arguments", "efforts"),
    [
        ("repeats", "33", {}, [6, 15]),
        ("visits", "12", {}, [2, 10]),
        ("Sampling fraction", ("0.5", "0.1"), {}, [1, 0.5]),
        ("passes", "23", {"columns": {"visits": "passes"}, "fraction": 0.5}, [2, 7.5]),
        ("repeats", "33", {"columns": {"visits": None}}, [2, 5]),
        ("visit", "12", {"visits": 2}, [4, 10]),
    ],
)
def test_visits_and_fractions_multiply_the_effort(write, header, values, arguments, efforts):
    text = "line,effort,{},distance\nA,2,{},5\nB,5,{},\n".format(header, *values)
    data = jaxcr.read_distances(write(text), **arguments)
    assert (data.transects["effort"].tolist(), data.effort) == (efforts, sum(efforts))


def test_an_object_that_is_written_twice_counts_once(write):
    data = jaxcr.read_distances(write("object,distance\n1,5\n1,5\n2,9\n"))
    assert (data.distances.tolist(), data.left_out["line"].tolist()) == ([5, 9], [3])


def test_midpoints_are_questioned():
    table = pd.DataFrame({"distance": [5, 17.5, 37.5] * 8})
    with pytest.warns(DataWarning, match=r"midpoints.*bands=\[0, 10, 25, 50\]"):
        jaxcr.read_distances(table)
    assert not jaxcr.read_distances(table, bands=[0, 10, 25, 50]).warnings
    with pytest.warns(DataWarning, match="stand for bands"):
        jaxcr.read_distances(pd.DataFrame({"distance": [10, 20, 50] * 8}))


def test_two_observers_are_one_team(write):
    text = "object,observer,detected,distance\n1,1,1,5\n1,2,1,6\n2,1,0,9\n2,2,1,9\n3,1,0,7\n"
    data = jaxcr.read_distances(write(text))
    assert data.distances.tolist() == [5, 9]
    assert "1 object(s) that a second observer saw too count once" in str(data)
    with pytest.raises(DataError, match="observer cannot be a covariate"):
        jaxcr.fit(jaxcr.Distance(sigma="~ C(observer)"), data)


@pytest.mark.parametrize(
    ("text", "distances", "message"),
    [
        ("object,distance\n1,5\n2,9\n1,7\n", [5, 9, 7], "All were counted"),
        ("walk,Effort,distance\nA,1,5\nB,1,6\n", [5, 6], "no column names the transects"),
        ("transect,effort,area,distance\nA,1,3,5\nB,1,4,6\n", [5, 6], "no area was used"),
        (
            "stratum,area,line,effort,distance\n"
            + "".join(f"{year},9,{k},{k},{k}\n" for year in (2020, 2021) for k in (1, 2, 3)),
            [1, 2, 3] * 2,
            "surveys of one place",
        ),
        ("stratum,distance\nA,5\nB,6\n", [5, 6], "were pooled"),
    ],
)
def test_doubts(write, text, distances, message):
    with pytest.warns(DataWarning, match=message):
        assert jaxcr.read_distances(write(text)).distances.tolist() == distances


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (FLAT.replace("North,90", "North,0"), {}, "line 5.*other strata have one"),
        (FLAT.replace("1,3000", "1,0"), {}, "line 5.*something was seen"),
        (FLAT.replace("1,2000,2", "1,2100,2"), {}, "line 3.*differs from this transect"),
        (FLAT.replace("South,10,2", ",10,2"), {}, "line 4.*names no stratum"),
        (FLAT.replace("2,1500", "2,"), {}, "line 4.*has none"),
        (FLAT.replace("Area", "Area (acres)"), {}, "convert column"),
        (FLAT.replace("Area", "Area (ha)"), {"area_unit": "km2"}, "is in ha"),
        (FLAT, {"area_unit": "km"}, "'km2', 'ha' or 'm2'"),
        (FLAT, {"bands": [0, 10, 5]}, "rising edges"),
        ("distbegin,distend\n10,5\n", {}, "line 2.*less than distbegin"),
        ("distbegin,distend\n0,\n10,20\n", {}, "line 2.*Only the last band"),
        ("distbegin,distend\n0,20\n", {"bands": [0, 10, 20]}, "would split the band"),
        ("object,observer,distance\n1,a,5\n1,b,7\n", {}, "each numbered their own"),
        ("line,effort,visit,distance\nA,2,1,5\nA,2,2,6\n", {}, r"visits=\.\.\..*visits=1"),
        ("point,effort,repeats,distance\nA,2,2,5\nB,3,3,6\n", {}, "may have to multiply"),
        ("point,effort,multiplier,distance\nA,2,8,5\n", {}, "is no share"),
        (FLAT.replace(",3,1\n", ",,4\n"), {}, "line 3.*has a size.*skip="),
        ("line,effort,distance\nT1,1,5\nT-1,1,6\n", {}, "'T1' and 'T-1' may be one transect"),
        ("stratum,effort,distance\nEast,1,5\nEast.,1,6\n", {}, "one stratum.*tags='exact'"),
        (FLAT, {"fraction": 2}, "up to 1"),
        ("distbegin\n0\n", {}, "needs a column distend"),
    ],
)
def test_mistakes(write, text, settings, message):
    with pytest.raises(DataError, match=message):
        jaxcr.read_distances(write(text), **settings)
