import re
import shutil
import subprocess
from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from browser import CHROMIUM, CTRL, browser
from PIL import Image

import canopyslope as cs

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")
on_paper = pytest.mark.skipif(not shutil.which("pdftoppm"), reason="Poppler is not on the PATH")
MAP, PHONE, DESKTOP = "#map canvas", (360, 740), (1280, 800)
STAND = "Gemeindewald_Oberammergau_Sonnenberg compartment"


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with browser(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


@pytest.fixture
def tab(chromium):
    chromium.complaints.clear()
    yield chromium
    assert chromium.complaints == []
    assert [url for url in chromium.requests if not url.startswith(("data:", "file:", "about:"))] == []


def readout(tab):
    return tab("one('.readout').textContent")


def centre(tab):
    return [int(text.replace(",", "")) for text in re.search(r"x (\S+), y (\S+)", readout(tab)).groups()]


def span(tab):
    """The map's width in metres, as a reader takes it from the scale bar."""
    length, unit = tab("one('#map .bar').textContent").split()
    return float(length) * {"m": 1, "km": 1000}[unit] * tab.box(MAP)["width"] / tab.box("#map .bar")["width"]


def names(tab):
    return tab("all('.names > *').map(name => [name.textContent, name.getBoundingClientRect().toJSON()])")


def choose(tab, title):
    tab(
        f"one('select').value = {title!r}; one('select').dispatchEvent(new Event('change', {{bubbles: true}}))"
    )


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_the_page_is_whole_and_opens_on_its_figures_and_map(tab, checked_run, hostile, size):
    tab.open(checked_run, *size)
    assert len([url for url in tab.requests if url.startswith("file:")]) == 1
    assert tab.box(".figures")["bottom"] < size[1]
    assert tab.box(MAP)["top"] < size[1] or tab("!!one('aside')")
    figures = tab("""all('figure:not(#map) .plot').map(plot => [
        Math.min(plot.offsetWidth, plot.offsetHeight),
        plot.querySelector('img')?.naturalWidth ?? plot.querySelector('svg').getBBox().width / 1000 | 0])""")
    assert len(figures) == 8
    assert all(side > 150 and drawn for side, drawn in figures), figures
    assert centre(tab) == [450_050, 5_149_950]
    assert f"{hostile} stand" in readout(tab)


@pytest.mark.parametrize("run", ["checked_run", "crowded_run"])
def test_at_360_pixels_no_figure_or_name_of_a_table_is_cut(tab, request, run):
    tab.open(request.getfixturevalue(run), *PHONE)
    assert tab("[innerWidth, document.documentElement.scrollWidth]") == [360, 360]
    assert not tab("""all('th, td, .figures dd, aside li').filter(cell => {
        const text = new Range(), box = cell.getBoundingClientRect();
        text.selectNodeContents(cell);
        const {left, right, width} = text.getBoundingClientRect();
        return width && (left < Math.max(box.left - 1, 0) || right > Math.min(box.right + 1, 360));
    }).map(cell => cell.textContent)""")


def test_warnings_stand_above_the_map_on_a_phone(tab, crowded_run):
    tab.open(crowded_run, *PHONE)
    assert "4 of 20 plots" in tab("one('aside').textContent")
    assert tab.box("aside")["top"] < min(tab.box(MAP)["top"], 500)


def test_stands_and_plots_carry_their_names_as_text(tab, checked_run, hostile):
    tab.open(checked_run)
    texts = [" ".join(text.split()) for text, _ in names(tab)]
    assert f"{hostile} stand" in texts
    assert f"{hostile}15" in texts
    assert tab("all('#map img').length") == 0
    tab.click(tab.middle("input.stands"))
    assert f"{hostile} stand" not in [" ".join(text.split()) for text, _ in names(tab)]


def test_among_500_stands_no_name_covers_another_and_a_row_shows_its_own(tab, crowded_run):
    tab.open(crowded_run)
    boxes = [box for _, box in names(tab)]
    assert len(boxes) > 200
    for a, b in combinations(boxes, 2):
        assert max(a["x"] - b["right"], b["x"] - a["right"], a["y"] - b["bottom"], b["y"] - a["bottom"]) > -1

    row = "tr[data-stand='312']"  # the 13th from the west and from the south
    tab(f"one({row!r}).scrollIntoView({{block: 'center'}})")
    scrolled = tab("scrollY")
    tab.click(tab.middle(f"{row} td"))
    assert tab.until("scrollY < 300")
    assert centre(tab) == pytest.approx([450_050, 5_149_962.5], abs=0.5)
    assert span(tab) < 25
    assert f"{STAND} 312" in [" ".join(text.split()) for text, _ in names(tab)]
    tab("history.back()")
    assert tab.until(f"scrollY == {scrolled}")


def test_the_wheel_scrolls_the_page_and_with_ctrl_zooms_by_its_size(tab, steep_run):
    tab.open(steep_run)
    whole, at = span(tab), tab.middle(MAP)
    for _ in range(5):  # a trackpad's
        tab.wheel(at, -2, CTRL)
    assert 1.03 < whole / span(tab) < 1.2
    near = span(tab)
    tab.wheel(at, -120, CTRL)
    assert (1.2 < near / span(tab) <= 2, tab("scrollY")) == (True, 0)
    near = span(tab)
    tab.wheel(at, 120)
    assert tab.until("scrollY > 0")
    assert span(tab) == near


def test_one_finger_scrolls_the_page_and_two_move_the_map(tab, steep_run):
    tab.open(steep_run, *PHONE)
    whole, (x, y) = span(tab), tab.middle(MAP)
    tab.touch(((x - 30, y), (x - 60, y)), ((x + 30, y), (x + 60, y)))
    assert span(tab) == pytest.approx(whole / 2, rel=0.1)
    assert tab("[scrollY, visualViewport.scale]") == [0, 1]
    before = centre(tab)
    tab.touch(((x, y), (x, y - 100)))
    assert tab.until("scrollY > 50")
    assert centre(tab) == before


def test_a_drag_moves_the_ground_with_it_but_not_out_of_sight(tab, steep_run):
    tab.open(steep_run)
    x, y = tab.middle(MAP)
    for _ in range(2):
        tab.click(tab.middle("#map .in"))
    tab.drag((x, y), (x + 100, y))
    tab.mouse("Moved", x, y)
    assert centre(tab)[0] == pytest.approx(450_050 - 100 * span(tab) / tab.box(MAP)["width"], abs=1)
    for _ in range(5):
        tab.drag((x - 250, y - 200), (x + 250, y + 200))
    choose(tab, "Slope of the ground")
    assert centre(tab)[0] == pytest.approx(450_000 + span(tab) / 2, abs=0.1 * span(tab))
    assert " 35°" in readout(tab)


def test_the_keyboard_reaches_the_map_shows_it_and_moves_it(tab, steep_run):
    tab.open(steep_run)
    whole, outline = span(tab), f"getComputedStyle(one({MAP!r})).outlineStyle"
    assert tab(outline) == "none"
    for _ in range(5):  # the layers, three buttons, the map
        tab.press("Tab", 9)
    assert tab(outline) == "solid"
    for key in "+", "=", "-", "ArrowUp":
        tab.press(key)
    assert span(tab) == pytest.approx(whole / 2, rel=0.01)
    assert centre(tab)[1] > 5_149_950
    tab.press("0")
    assert span(tab) == pytest.approx(whole)


@pytest.mark.parametrize("kept", [True, False], ids=["from the cache", "loaded anew"])
def test_after_back_the_layer_that_is_named_is_the_one_shown(tab, steep_run, kept):
    tab.open(steep_run)
    tab("one('select').focus()")
    tab.press("End", 35)
    assert tab("one('.ramp .label').textContent") == "Slope of the ground (°)"
    if not kept:
        tab("addEventListener('unload', () => {})")
    tab.send("Page.navigate", url="data:text/html,<p id=away>")
    assert tab.until("one('#away')")
    earlier = tab.send("Page.getNavigationHistory")["entries"][-2]
    tab.send("Page.navigateToHistoryEntry", entryId=earlier["id"])
    assert tab.until("one('#map')?.dataset.ready")
    tab.settle()
    assert tab("one('.ramp .label').textContent").startswith(tab("one('select').value"))


def test_a_click_opens_the_nearest_of_two_dots(tab, tmp_path):
    x = np.r_[0:20, 400:420, 19_980:20_000]
    ground = xr.DataArray(np.full((20, 20_000), np.nan, "f4"), dims=("y", "x"))
    ground[:, x] = 100 + 0.5 * (x % 20)
    ground = ground.assign_coords(y=5_000_000 - 0.5 - np.arange(20), x=500_000.5 + np.arange(20_000))
    for n, part in enumerate(np.split(x, 3)):
        cs.to_cog(ground[:, part].rio.write_crs(32632).rename("dtm"), tmp_path / f"dtm/{n}.tif")
    tab.open(cs.run(cs.open_survey(tmp_path / "dtm"), tmp_path / "out", quiet=True))
    left, y = tab.middle(MAP)
    pixels = tab.box(MAP)["width"] / span(tab)
    assert 400 * pixels < 15
    for east in 500_410, 500_010:
        tab.click((left + (east - 510_000) * pixels, y))
        tab.mouse("Moved", left, y)
        assert centre(tab)[0] == pytest.approx(east, abs=30)
        tab.click(tab.middle("#map .all"))


@on_paper
@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_on_paper_the_scale_bar_is_true_and_the_names_are_there(tab, checked_run, hostile, tmp_path, size):
    tab.open(checked_run, *size)
    tab("one('#map .bar').style.background = '#f0f'")  # a colour that nothing else has
    tab.print_on_a4(pdf := tmp_path / "page.pdf")
    text = subprocess.check_output(["pdftotext", "-l", "1", "-raw", pdf, "-"], text=True)
    assert f"{hostile}15" in " ".join(text.split())
    assert 3 <= len(re.findall(rb"/Type /Page\b", pdf.read_bytes())) <= 10

    subprocess.run(["pdftoppm", "-singlefile", "-r", "100", pdf, tmp_path / "page"], check=True)
    red, green, blue = np.asarray(Image.open(tmp_path / "page.ppm")).astype(int).transpose(2, 0, 1)
    bar = ((red > 240) & (green < 20) & (blue > 240)).any(axis=0).sum()
    survey = ((green - blue > 15).sum(axis=0) > 200).nonzero()[0]  # 100 m wide
    assert 100 * bar / np.ptp(survey) == pytest.approx(int(re.search(r"^(\d+) m\b", text, re.M)[1]), rel=0.02)


@on_paper
def test_on_paper_500_stands_have_their_rows_and_their_numbers(tab, crowded_run, tmp_path):
    tab.open(crowded_run)
    tab.print_on_a4(pdf := tmp_path / "page.pdf")
    first, *others = subprocess.check_output(["pdftotext", "-raw", pdf, "-"], text=True).split("\f")
    assert "4 of 20 plots" in first
    assert len(set(map(str, range(1, 501))) & set(first.split())) > 400
    assert "".join([first, *others]).count("compartment") >= 500
    assert all("(t/ha)" in page for page in others if "compartment" in page)
