import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest

import canopyslope as cs

FIXTURES = Path(__file__).parents[1] / "fixtures"


def texts(html):
    parser, found = HTMLParser(), []
    parser.handle_data = found.append
    parser.feed(html)
    return found


@pytest.mark.parametrize(("name", "trees"), [("format1", "1"), ("format2", "16")])
def test_a_run_shows_as_a_table_in_which_a_title_stays_text(tmp_path, name, trees):
    run = cs.open_run(shutil.copytree(FIXTURES / name, tmp_path / "run"))
    run.summary["title"] = "<i>Ours</i> & theirs"
    title, *cells = texts(run._repr_html_())
    rows = dict(zip(cells[::2], cells[1::2], strict=True))
    assert (title, rows["Trees"], rows["CRS"]) == ("<i>Ours</i> & theirs", trees, "WGS 84 / UTM zone 32N")


def test_unresolved_tops_are_not_counted_as_trees(data, cli, tmp_path):
    dtm, dsm = (data / f"wellington/{name}.tif" for name in ("dtm", "dsm"))
    printed = cli("run", "--dtm", dtm, "--dsm", dsm, "-o", tmp_path)[1]
    run = cs.open_run(tmp_path)
    count = (run.trees.status != "unresolved").sum()
    assert count < len(run.trees)
    assert f"\n{count} trees" in printed and f" {count} trees" in repr(run)
    assert str(count) in texts(run._repr_html_())
