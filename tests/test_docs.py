import re
import runpy
import shlex
from pathlib import Path

import pytest

import canopyslope as cs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def test_examples_run_as_typed(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forest = cs.synthetic.forest(100, 1.0, slope=35)
    cs.to_cog(forest.dtm, "dtm.tif")
    cs.to_cog(forest.dsm, "dsm.tif")
    for page in ROOT / "README.md", ROOT / "docs/outputs.md":
        for line in "".join(blocks(page, "sh")).splitlines():
            if line.startswith("canopyslope "):
                assert cli(*shlex.split(line)[1:])[0] == 0, line
        for code in blocks(page, "python"):
            exec(code, {})
    assert {"dv.tif", "out", "crowns.gpkg"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_in_the_docs_use_real_options(cli, page):
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    for command, rest in re.findall(r"^canopyslope (\w+)(.*)", text, re.MULTILINE):
        code, usage, _ = cli(command, "--help")
        assert code == 0
        assert set(re.findall(r"--[a-z-]+", rest)) <= set(re.findall(r"--[a-z-]+", usage))


def test_citation_has_the_packages_version():
    assert f"version: {cs.__version__}\n" in (ROOT / "CITATION.cff").read_text()
