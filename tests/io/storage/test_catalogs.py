"""Surveys as portals list them. Every link leads to a file of the test's own, or to its server on loopback."""

import functools
import http.server
import json
import threading

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from deliveries import CRS, NORTH, TRANSFORM, WEST, forest, write

import canopyslope as cs
from canopyslope.io.storage.sources import expand_sources

LAYERS = dict(zip(("dtm", "dsm"), forest(), strict=True))
OFFSETS = 0, 80, 700  # m to the east
BOUNDS = WEST + 10, NORTH - 50, WEST + 70, NORTH - 10


def item(folder, offset, form):
    transform, box = (
        TRANSFORM @ Affine.translation(offset, 0),
        [WEST + offset, NORTH - 60, WEST + offset + 80, NORTH],
    )
    assets = {"preview": {"href": "preview.tif", "roles": ["thumbnail"]}}
    for name, cells in LAYERS.items():
        write(folder / f"the {name}" / f"{offset}.tif", cells, transform)
        assets[name] = {"href": f"../the%20{name}/{offset}.tif", "type": "image/tiff"}
    properties = {
        "geometry": {},
        "transform": {"proj:epsg": 26910, "proj:shape": [60, 80], "proj:transform": list(transform)},
        "box in 3D": {"proj:code": CRS, "proj:bbox": [*box[:2], 0, *box[2:], 900]},
    }[form]
    geometry = gpd.GeoSeries([shapely.box(*box)], crs=CRS).to_crs(4326)[0].__geo_interface__
    return {
        "type": "Feature",
        "id": str(offset),
        "geometry": geometry,
        "properties": properties,
        "assets": assets,
    }


def save(path, **content):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(content))
    return path


def collection(folder, form="transform"):
    return save(
        folder / "stac/all.json", type="FeatureCollection", features=[item(folder, o, form) for o in OFFSETS]
    )


def static(folder, form="transform"):
    links = [
        {"rel": "item", "href": save(folder / f"stac/{o}.json", **item(folder, o, form)).name}
        for o in OFFSETS
    ]
    save(
        folder / "stac/collection.json",
        type="Collection",
        links=[*links, {"rel": "child", "href": "../top.json"}],
    )
    return save(
        folder / "top.json", type="Catalog", links=[{"rel": "child", "href": "./stac/collection.json"}]
    )


def pages(folder, form="transform"):
    for offset, following in zip(OFFSETS, [*OFFSETS[1:], None], strict=True):
        links = [{"rel": "next", "href": f"page{following}"}] if following else []
        save(
            folder / f"api/page{offset}",
            type="FeatureCollection",
            features=[item(folder, offset, form)],
            links=links,
        )
    return folder / "api/page0"


@pytest.fixture
def served(tmp_path):
    """The URL of a file in tmp_path. Its `asked` lists the requests."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            url.asked.append(self.path)

    def url(path):
        return f"http://127.0.0.1:{server.server_port}/{path.relative_to(tmp_path)}"

    url.asked = []
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield url
        server.shutdown()


@pytest.mark.parametrize(
    ("kind", "by_url"), [(collection, False), (static, False), (static, True), (pages, True)]
)
def test_a_catalog_is_its_folders(tmp_path, served, kind, by_url):
    catalog = served(kind(tmp_path)) if by_url else kind(tmp_path)
    listed, folders = (
        cs.open_survey(catalog, catalog),
        cs.open_survey(tmp_path / "the dtm", tmp_path / "the dsm"),
    )
    assert listed.equals(folders) and listed.attrs["notices"] == []


@pytest.mark.parametrize("form", ["geometry", "transform", "box in 3D"])
def test_a_region_opens_only_the_tiles_near_it_and_keeps_its_ids(tmp_path, form):
    catalog = collection(tmp_path, form)
    whole = cs.find_trees(cs.open_survey(tmp_path / "the dtm", tmp_path / "the dsm", bounds=BOUNDS))
    for name in LAYERS:
        (tmp_path / f"the {name}/700.tif").write_text("damaged")
    assert len(whole) > 5 and cs.find_trees(cs.open_survey(catalog, catalog, bounds=BOUNDS)).equals(whole)
    with pytest.raises(cs.InputError, match=r"do not overlap.* inside x 500000 to 500780"):
        cs.open_survey(catalog, catalog, bounds=np.add(BOUNDS, 5000))


@pytest.mark.parametrize("by", ["bounds", "within"])
def test_the_tile_that_tells_the_crs_lies_in_the_region(tmp_path, served, by):
    catalog, box = served(collection(tmp_path, "geometry")), np.add(BOUNDS, [700, 0, 700, 0])
    region = {"bounds": box, "within": gpd.GeoSeries([shapely.box(*box)], crs=CRS).to_crs(4326)}[by]
    cs.open_survey(catalog, catalog, **{by: region})
    assert {path.rpartition("/")[2] for path in served.asked if path.endswith(".tif")} == {"700.tif"}


def test_bounds_are_in_the_crs_of_the_surface_whatever_that_of_the_grounds_catalog(tmp_path):
    catalog, moved = collection(tmp_path), Affine.translation(1000, 0)
    crs = "+proj=tmerc +lon_0=-123 +k=0.9996 +x_0=501000 +datum=NAD83"  # the tiles' zone, 1 km on
    dsm = write(tmp_path / "dsm.tif", LAYERS["dsm"], moved @ TRANSFORM, crs=crs)
    survey = cs.open_survey(catalog, dsm, bounds=np.add(BOUNDS, [1000, 0, 1000, 0]))
    np.testing.assert_allclose(survey.dtm, LAYERS["dtm"][10:50, 10:70], atol=1e-3)


def test_within_asks_the_server_for_no_far_tile(cli, tmp_path, served):
    catalog, estate = served(static(tmp_path)), tmp_path / "estate.geojson"
    gpd.GeoSeries([shapely.box(*BOUNDS)], crs=CRS).to_crs(4326).to_file(estate)
    options = "--within", estate, "--layers", "chm", "--no-trees", "-o", tmp_path / "out"
    assert cli("run", "--dtm", catalog, "--dsm", catalog, *options)[0] == 0
    assert {path.rpartition("/")[2] for path in served.asked if path.endswith(".tif")} == {"0.tif", "80.tif"}
    assert cs.open_run(tmp_path / "out").maps.chm.count() == 60 * 40


def test_assets_are_named_and_listed(tmp_path):
    catalog = collection(tmp_path)
    for asset in "dsm", "*S*":
        assert expand_sources(f"{catalog}#{asset}", [".tif"], "--chm") == expand_sources(
            tmp_path / "the dsm", [".tif"], ""
        )
    for source, suffix, words in [
        (catalog, ".tif", r"assets dtm, dsm\. Name the one for .*chm.*, as in '.*all.json#dtm'"),
        (f"{catalog}#dem", ".tif", "no asset dem. Its assets: preview, dtm, dsm"),
        (catalog, ".laz", "lists no .laz file"),
        (save(tmp_path / "other.json", trees=3), ".tif", "lists no STAC items"),
        (save(tmp_path / "odd.json", type="Feature", assets={"a": 1}), ".tif", "no valid STAC"),
    ]:
        with pytest.raises(cs.InputError, match=words):
            expand_sources(source, [suffix], "--chm")


def test_a_catalog_on_a_server_cannot_name_local_files(tmp_path, served):
    assets = {"dtm": {"href": write(tmp_path / "own.tif", LAYERS["dtm"]).as_uri()}}
    with pytest.raises(cs.InputError, match="not on a server"):
        cs.open_survey(served(save(tmp_path / "item.json", type="Feature", assets=assets)))


def test_a_virtual_point_cloud_and_an_entwine_index_give_their_files(tmp_path):
    index, files = (
        save(tmp_path / "ept/ept.json"),
        [tmp_path / "a.copc.laz", tmp_path / "ept/ept-data/0-0-0-0.laz"],
    )
    files[1].parent.mkdir()
    files[1].touch()
    overview = {"href": "./thinned.copc.laz", "roles": ["overview"]}
    features = [
        {"type": "Feature", "geometry": None, "assets": {"data": {"href": href}, "overview": overview}}
        for href in ("./a.copc.laz", "./ept/ept.json")
    ]
    cloud = save(tmp_path / "all.vpc", type="FeatureCollection", features=features)
    assert expand_sources(cloud, [".laz"], "--points") == list(map(str, files))
    assert expand_sources(index, [".laz"], "--points") == [str(files[1])]
