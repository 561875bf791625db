import re
import runpy
import shlex
from pathlib import Path

import duckdb
import geopandas as gpd
import pytest
import shapely

import canopyslope as cs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def test_reference_tables_follow_from_the_code():
    filled = runpy.run_path(ROOT / "ci/reference.py")["filled"]
    stale = [page.name for page in PAGES if filled(page.read_text("utf-8")) != page.read_text("utf-8")]
    assert stale == [], "run python ci/reference.py"


def test_links_lead_to_files_and_headings():
    broken = []
    for page in PAGES:
        for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if heading else []
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            if not target.exists() or (heading and heading not in anchors):
                broken.append((page.name, path, heading))
    assert broken == []


def write_the_files_that_the_manual_names():
    forest = cs.synthetic.forest(130, 1.0, glades=0.2)
    rasters = {"dtm": forest.dtm, "dtm/all": forest.dtm, "dsm": forest.dsm, "chm": forest.dsm - forest.dtm}
    rasters |= {"dsm/north": forest.dsm[:60], "dsm/south": forest.dsm[60:]}
    rasters["my_biomass"] = 8 * rasters["chm"].coarsen(x=26, y=26).mean().rio.write_transform()
    for name, layer in rasters.items():
        cs.to_cog(layer, f"{name}.tif")
    forest.orthophoto().rio.to_raster("ortho.tif")
    for folder in "tiles", "raw":
        Path(folder).mkdir()
        forest.write_cloud(f"{folder}/a.laz", density=4)
    trees = forest.trees[["x", "y", "height"]].assign(dbh=forest.trees.height + 5)
    trees.to_csv("trees.csv", index=False)
    trees.to_excel("trees.xlsx", index=False)
    trees.set_axis(["Ost", "Nord", "Top 2024", "BHD"], axis=1).to_csv("inventur.csv", index=False)
    plots = rasters["my_biomass"].to_dataframe("agb").reset_index()[["x", "y", "agb"]].assign(radius=12)
    plots.to_csv("plots.csv", index=False)
    gpd.GeoSeries.from_xy(plots.x, plots.y, crs=32632).buffer(12).to_file("plots.gpkg")
    whole = shapely.box(*forest.dtm.rio.bounds())
    for name, shape in {
        "estate": whole,
        "stands": whole.buffer(-20),
        "roads": whole.exterior.buffer(2),
    }.items():
        gpd.GeoSeries([shape], crs=32632).to_file(f"{name}.gpkg")


def test_the_manuals_examples_run_as_typed_and_in_order(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_the_files_that_the_manual_names()
    readme, variables, ran = PAGES[0].read_text("utf-8"), {}, 0
    for page in PAGES[0], *re.findall(r"\((docs/\w+.md)\)", readme.partition("## Manual")[2]):
        if page == "docs/tutorial.md":  # it has a test of its own
            continue
        for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
            if "://" in code:  # it needs a cluster or a bucket
                continue
            if language == "python":
                exec(code, variables)
            elif language == "sql":
                assert duckdb.sql(code).fetchall()[0][0] > 0
            for line in re.findall(r"^canopyslope (.*)", code, re.MULTILINE):
                status, _, errors = cli(*shlex.split(line, comments=True))
                assert status == 0, (line, errors)
                ran += 1
    assert ran > 20


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_in_the_docs_use_real_options(cli, page):
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    for command, rest in re.findall(r"^canopyslope (\w+)(.*)", text, re.MULTILINE):
        code, usage, _ = cli(command, "--help")
        assert code == 0
        assert set(re.findall(r"--[a-z-]+", rest)) <= set(re.findall(r"--[a-z-]+", usage))


def test_citation_has_the_packages_version():
    assert f"version: {cs.__version__}\n" in (ROOT / "CITATION.cff").read_text()
