import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")


def chromium(folder, *words):
    flags = [*FLAGS.split(), f"--user-data-dir={folder / 'profile'}", "--virtual-time-budget=60000"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *flags, "--enable-logging=stderr", *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, check=True)


@pytest.mark.parametrize(("width", "height"), [(1280, 800), (360, 740)], ids=["desktop", "phone"])
def test_a_reader_can_use_the_page(checked_run, hostile, tmp_path, width, height):
    page = Path(checked_run.path, "report.html").read_text(encoding="utf-8")
    assert all(link.startswith("data:") for link in re.findall(r'(?:src="|href="|url\(|@import)(.{5})', page))
    (tmp_path / "page.html").write_text(
        f'<meta charset="utf-8"><script>{Path(__file__).with_name("probe.js").read_text()}</script>'
        f'<iframe width="{width}" height="{height}" onload="probe(this)" srcdoc="{html.escape(page)}"></iframe>',
        encoding="utf-8",
    )
    done = chromium(tmp_path, "--window-size=1400,900", "--dump-dom", (tmp_path / "page.html").as_uri())
    assert [line for line in done.stderr.splitlines() if "CONSOLE" in line] == []
    seen = json.loads(unquote(re.search(r"<html[^>]*>(.*)</html>", done.stdout, re.S)[1]))

    assert (seen["requests"], seen["overflow"] <= 0) == ([], True)
    assert max(seen["firstScreen"]) < height - 150
    assert len(seen["figures"]) == 8
    for figure in seen["figures"]:
        assert min(figure["size"]) > 150, figure
        assert all(figure["pictures"]), figure
        assert figure["pictures"] or figure["drawn"] > 1000, figure

    start, zoomed = seen["start"], seen["zoomed"]
    assert "x 450,050, y 5,149,950" in start["readout"]
    assert f"{hostile} stand" in start["readout"]
    assert seen["withoutStands"]["picture"] != start["picture"]
    assert zoomed["metresToAPixel"] == pytest.approx(start["metresToAPixel"] / 2, rel=0.01)
    assert re.search(r" 35(.0)? degrees", zoomed["readout"])
    east = int(re.search(r"x ([\d,]+),", seen["panned"]["readout"])[1].replace(",", ""))
    assert east == pytest.approx(450_050 - 60 * zoomed["metresToAPixel"], abs=1)


def test_it_prints_on_a_few_pages(checked_run, tmp_path):
    chromium(
        tmp_path, f"--print-to-pdf={tmp_path / 'page.pdf'}", Path(checked_run.path, "report.html").as_uri()
    )
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "page.pdf").read_bytes())) <= 10
