"""Places in degrees, and habitats in other projections and forms."""

import json
import pickle

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapefile
import shapely
from scipy.spatial.distance import pdist

import jaxcr
from jaxcr.data.spatial.cells import Cells
from jaxcr.data.spatial.placing import placed

UTM, CORNER = "EPSG:32633", np.array([512_000.0, 6_650_000.0])
PLACES = CORNER + 1000 * np.argwhere(np.ones((4, 4))) + 2500
OUTLINE = CORNER + np.array([[0, 0], [8000, 0], [8000, 6000], [4000, 9000], [0, 6000]])
AREA = 8000 * 6000 + 8000 * 3000 / 2
CAPTURES = pd.DataFrame({"animal": [1, 1], "occasion": [1, 2], "detector": [0, 5]})


def moved(points, crs, source=UTM):
    return np.column_stack(
        pyproj.Transformer.from_crs(source, crs, always_xy=True).transform(*points.T)
    )


def survey(places=PLACES, axes=("x", "y"), **arguments):
    detectors = pd.DataFrame(places, columns=axes).rename_axis("detector")
    return jaxcr.read_spatial(CAPTURES, detectors, detector="count", **arguments)


SURVEYS = {
    "projected": lambda: survey(crs=UTM),
    "kilometres": lambda: survey(PLACES / 1000, crs=32633, unit="km"),
    "degrees": lambda: survey(moved(PLACES, 4326), ("Long", "Lat")),
    "degrees as x and y": lambda: survey(moved(PLACES, 4326), crs="EPSG:4326", unit="km"),
    "web mercator": lambda: survey(moved(PLACES, 3857), crs="EPSG:3857"),
}
each_survey = pytest.mark.parametrize("name", SURVEYS)


def metres(data):
    return {"m": 1, "km": 1000}[data.unit]


@each_survey
def test_distances_are_true(name):
    data = SURVEYS[name]()
    found = pdist(data.detectors[["x", "y"]]) * metres(data)
    np.testing.assert_allclose(found, pdist(PLACES), rtol=5e-4)  # UTM's own scale is 0.9996.


def test_captures_may_give_their_detectors_place_in_degrees():
    detectors = pd.DataFrame(moved(PLACES, 4326), columns=["lon", "lat"]).rename_axis("detector")
    captures = CAPTURES.join(detectors, on="detector").drop(columns="detector")
    data = jaxcr.read_spatial(captures, detectors, detector="count")
    assert data.captures["detector"].tolist() == [0, 5]


def test_an_array_across_the_date_line():
    degrees = np.array(
        [[179.99, -17], [-179.99, -17], *([179.99, -17.01 - k / 100] for k in range(4))]
    )
    places = survey(degrees, ("lon", "lat")).detectors[["x", "y"]]
    assert pdist(places)[0] == pytest.approx(
        pyproj.Geod(ellps="WGS84").inv(*degrees[0], *degrees[1])[2], rel=1e-5
    )


def raster(path, crs, values=None, **profile):
    """The outline, on 120 x 120 cells of that system."""
    corners = moved(OUTLINE, crs)
    transform = rasterio.transform.from_bounds(*corners.min(axis=0), *corners.max(axis=0), 120, 120)
    rows, columns = np.indices((120, 120))
    inside = shapely.contains_xy(
        shapely.Polygon(corners),
        *(transform.c + transform.a * (columns + 0.5), transform.f + transform.e * (rows + 0.5)),
    )
    band = inside * 1.0 if values is None else np.where(inside, values(columns), -1)
    shape = {"width": 120, "height": 120, "count": 1, "dtype": "float32"}
    with rasterio.open(
        path, "w", "GTiff", crs=crs, transform=transform, **shape, **profile
    ) as file:
        file.write(band, 1)
    return path


@pytest.fixture(scope="module")
def habitats(tmp_path_factory):
    folder, laea = tmp_path_factory.mktemp("habitats"), "EPSG:3035"
    (folder / "area.geojson").write_text(shapely.to_geojson(shapely.Polygon(moved(OUTLINE, 4326))))
    named = json.loads(shapely.to_geojson(shapely.Polygon(moved(OUTLINE, laea))))
    named["crs"] = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3035"}}
    with shapefile.Writer(folder / "area") as file:
        file.field("name", "C")
        file.poly([moved(OUTLINE, laea)[::-1].tolist()])
        file.record("park")
    (folder / "area.prj").write_text(pyproj.CRS(laea).to_wkt("WKT1_ESRI"))
    return [
        jaxcr.SCR(habitat=folder / "area.geojson"),
        jaxcr.SCR(habitat=named),
        jaxcr.SCR(habitat=folder / "area.shp"),
        jaxcr.SCR(habitat=pd.DataFrame(moved(OUTLINE, 4326), columns=["longitude", "latitude"])),
        jaxcr.SCR(habitat=shapely.Polygon(OUTLINE), habitat_crs=UTM),
        *(jaxcr.SCR(habitat=raster(folder / f"{k}.tif", f"EPSG:{k}")) for k in (4326, 3035, 32633)),
    ]


@each_survey
def test_a_habitat_comes_to_lie_around_the_detectors(name, habitats):
    data = SURVEYS[name]()
    first = data.detectors[["x", "y"]].to_numpy()[0]
    wanted = np.linalg.norm(np.array(shapely.Polygon(OUTLINE).centroid.coords[0]) - PLACES[0])
    for model in habitats:
        again = pickle.loads(pickle.dumps(model))
        habitat = placed(again._habitat, again.habitat_crs, data)
        if isinstance(habitat, Cells):
            area, middle = len(habitat.centres) * habitat.side**2, habitat.centres.mean(axis=0)
        else:
            area, middle = habitat.area, np.array(habitat.centroid.coords[0])
        assert area * metres(data) ** 2 == pytest.approx(AREA, rel=0.01), model
        assert np.linalg.norm(middle - first) * metres(data) == pytest.approx(wanted, abs=40), model


def test_degrees_need_the_detectors_projection(habitats):
    with pytest.raises(jaxcr.DataError, match="crs="):
        jaxcr.fit(habitats[0], survey())
    with pytest.raises(jaxcr.DataError, match="crs='EPSG:4326'"):
        survey(moved(PLACES, 4326))
    with pytest.raises(jaxcr.DataError, match="coordinate reference system"):
        survey(crs="UTM north")


def test_a_raster_of_a_covariate(tmp_path):
    path = raster(tmp_path / "forest.tif", UTM, lambda columns: columns, nodata=-1)
    cells = jaxcr.SCR(habitat=path, density="~ forest")._habitat
    wanted = (cells.centres[:, 0] - CORNER[0]) / 8000 * 120 - 0.5
    assert np.abs(cells.covariates["forest"] - wanted).max() < 0.55
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(jaxcr.DataError, match="not a readable GeoTIFF"):
        jaxcr.SCR(habitat=path)


def test_a_flag_says_which_cells_are_habitat_unless_it_is_a_covariate():
    x, y = np.indices((6, 6)).reshape(2, -1) * 100
    cells = pd.DataFrame({"X_COORD": x, "Y_COORD": y, "HABITAT": (x < 200).astype(int)})
    for settings, count in [
        ({}, 12),
        ({"density": "~ habitat"}, 36),
        ({"habitat_columns": {"habitat": None}}, 36),
    ]:
        model = jaxcr.SCR(habitat=cells, **settings)
        assert (
            len(model._habitat.centres)
            == len(jaxcr.SCR(**model._settings())._habitat.centres)
            == count
        )


@pytest.mark.parametrize("degrees", [0.2, 3, 30])
def test_a_turned_grid_keeps_its_area_and_covariates(degrees):
    steps = np.argwhere(np.ones((60, 50))) * 100.0
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cosine, sine], [-sine, cosine]])
    table = pd.DataFrame(steps @ turn + CORNER, columns=["x", "y"]).assign(along=steps[:, 0])
    cells = jaxcr.SCR(habitat=table)._habitat
    assert len(cells.centres) * cells.side**2 == pytest.approx(3000 * 100**2, rel=0.005)
    assert np.abs(((cells.centres - CORNER) @ turn.T)[:, 0] - cells.covariates["along"]).max() < 53


@pytest.mark.parametrize("text", ["x y\n0 0\n90 0\n90 90\n0 90\n", "0 0\n90 0\n90 90\n0 90\n0 0\n"])
def test_a_polygon_as_a_list_of_corners(write, text):
    assert jaxcr.SCR(habitat=write(text, "area.txt")).habitat == [0, 0, 90, 90]
