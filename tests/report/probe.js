// Uses the report in the frame as a reader would, and replaces this page by what it saw.
async function probe(frame) {
  const view = frame.contentWindow, page = frame.contentDocument, one = selector => page.querySelector(selector);
  while (!one("#map").dataset.ready) await fetch("data:,");
  const canvas = one("#map canvas"), box = canvas.getBoundingClientRect();
  const point = (kind, right, down) => canvas.dispatchEvent(new view.PointerEvent(kind,
    {clientX: box.left + box.width / 2 + right, clientY: box.top + box.height / 2 + down, pointerId: 1}));
  const state = () => ({
    readout: one(".readout").textContent,
    metresToAPixel: parseFloat(one("#map .bar").textContent) / parseFloat(one("#map .bar").style.width),
    picture: canvas.toDataURL().length,
  });
  const seen = {
    overflow: page.documentElement.scrollWidth - view.innerWidth,
    firstScreen: [".figures", "#map canvas"].map(selector => one(selector).getBoundingClientRect().top),
    requests: view.performance.getEntriesByType("resource").map(entry => entry.name),
    figures: [...page.querySelectorAll("figure:not(#map)")].map(figure => ({
      size: [figure.querySelector(".plot").offsetWidth, figure.querySelector(".plot").offsetHeight],
      pictures: [...figure.querySelectorAll("img")].map(image => image.naturalWidth),
      drawn: figure.querySelector(".plot svg").getBBox().width,
    })),
    layers: [...one("#map select").options].map(option => option.text),
    start: state(),
  };
  one(".outlines").click();
  seen.withoutStands = state();
  one("#map select").selectedIndex = seen.layers.indexOf("Slope of the ground");
  one("#map select").dispatchEvent(new view.Event("change"));
  one("#map .in").click();
  seen.zoomed = state();
  point("pointerdown", 0, 0), point("pointermove", 60, 0), point("pointerup", 60, 0), point("pointermove", 0, 0);
  seen.panned = state();
  document.documentElement.textContent = encodeURIComponent(JSON.stringify(seen));
}
