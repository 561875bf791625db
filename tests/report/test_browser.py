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

# The page forbids scripts and requests. Its copy has that rule taken out, so a request would really be made.
PROBE = """<script>
const failed = [];
addEventListener("error", event => failed.push(event.target.src || event.target.href || event.message), true);
addEventListener("load", () => {
  const measure = width => {
    document.documentElement.style.width = width + "px";
    return [...document.querySelectorAll("figure")].map(figure => ({
      title: figure.querySelector("h3").textContent,
      size: [figure.querySelector(".plot").offsetWidth, figure.querySelector(".plot").offsetHeight],
      pictures: [...figure.querySelectorAll("img")].map(image => image.naturalWidth),
      drawn: figure.querySelector(".plot svg").getBBox().width,
    }));
  };
  const figures = measure(360), overflow = document.body.scrollWidth - 360;
  const requests = [...performance.getEntriesByType("resource").map(entry => entry.name), ...failed];
  document.documentElement.textContent = encodeURIComponent(JSON.stringify({figures, overflow, requests}));
});
</script>"""


def test_every_figure_renders_on_a_phone_and_nothing_is_requested(checked_run, tmp_path):
    page = Path(checked_run.path, "report.html").read_text(encoding="utf-8")
    assert all(link.startswith("data:") for link in re.findall(r'(?:src="|href="|url\(|@import)(.{5})', page))
    probed, rules = re.subn(r"<meta http-equiv=.Content-Security-Policy[^>]*>", lambda _: PROBE, page)
    assert rules == 1
    (tmp_path / "page.html").write_text(probed, encoding="utf-8")

    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}", "--window-size=500,800", "--dump-dom"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *flags, (tmp_path / "page.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    seen = json.loads(unquote(re.search(r"<html[^>]*>(.*)</html>", dom, re.S)[1]))

    assert seen["requests"] == []
    assert seen["overflow"] <= 0
    assert len(seen["figures"]) == 11
    for figure in seen["figures"]:
        assert min(figure["size"]) > 150, figure
        assert all(figure["pictures"]), figure
        assert figure["pictures"] or figure["drawn"] > 1000, figure
