// The survey's one map. Its data comes from viewer.py; users' text only ever becomes textContent.
(async () => {
  const data = JSON.parse(document.getElementById("map-data").textContent);
  const root = document.getElementById("map"), part = name => root.querySelector("." + name);
  const canvas = root.querySelector("canvas"), pen = canvas.getContext("2d"), choice = root.querySelector("select");
  const {pieces, stands, plots} = data;
  const ASPECT = 4 / 3, PAPER = 680;  // the map's shape, and its width in pixels on a sheet of A4
  const NEAREST = 20 / data.unit;  // the narrowest view is 20 m wide
  const element = (tag, text, style) => Object.assign(document.createElement(tag), {textContent: text, style});
  const between = (low, value, high) => Math.max(low, Math.min(value, high));
  const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  const range = values => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];

  async function unpack(layer) {
    const packed = Uint8Array.from(atob(layer.cells), letter => letter.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    for (let i = 1; i < bytes.length; i++) bytes[i] += bytes[i - 1];
    layer.at = i => bytes[i] ? layer.low + layer.step * (bytes[i] - 1) : NaN;
  }
  await Promise.all([data.relief, ...data.themes].map(unpack));
  let start = 0;
  for (const piece of pieces) [piece.start, start] = [start, start + piece.shape[0] * piece.shape[1]];
  const survey = {x: range(pieces.flatMap(piece => piece.x)), y: range(pieces.flatMap(piece => piece.y))};
  for (const stand of stands) {
    stand.path = new Path2D();
    for (const ring of stand.rings) {
      // From the survey's corner, because a canvas keeps coordinates in single precision.
      for (let i = 0; i < ring.length; i += 2)
        stand.path[i ? "lineTo" : "moveTo"](ring[i] - survey.x[0], ring[i + 1] - survey.y[0]);
      stand.path.closePath();
    }
    [stand.x, stand.y] = [0, 1].map(axis => range(stand.rings.flat().filter((_, i) => i % 2 === axis)));
  }

  // The view is a centre and a span from west to east, in the units of the CRS, and so holds at any width.
  let theme, view, chosen, printing = false, visited = -1;
  const width = () => printing ? PAPER : canvas.clientWidth, height = () => width() / ASPECT;
  const scale = () => view.span / width();
  const toScreen = (x, y) => [width() / 2 + (x - view.x) / scale(), height() / 2 - (y - view.y) / scale()];
  const toMap = (x, y) => [view.x + (x - width() / 2) * scale(), view.y - (y - height() / 2) * scale()];
  const spanOf = box => Math.max(box.x[1] - box.x[0], (box.y[1] - box.y[0]) * ASPECT);
  const WIDEST = spanOf(survey) * (pieces.length > 1 ? 1.12 : 1.03);
  const allowed = span => Math.min(Math.max(span, NEAREST), WIDEST);
  const shown = (name, things) => part(name)?.checked ? things : [];
  const standAt = (x, y) => stands.find(one => pen.isPointInPath(one.path, x - survey.x[0], y - survey.y[0], "evenodd"));
  const share = value => (value - theme.bottom) / (theme.top - theme.bottom);
  const colourOf = value => isNaN(value) ? [228, 228, 228]
    : theme.colours[between(0, Math.floor(share(value) * theme.colours.length), theme.colours.length - 1)];

  function look(x, y, span) {
    view = {x, y, span: allowed(span)};
    // The nearest centre at which the box reaches `inset` of the way from the view's edges to its middle.
    const keeping = (box, inset) => ["x", "y"].map(axis => {
      const half = inset * view.span / (axis === "x" ? 2 : 2 * ASPECT), middle = (box[axis][0] + box[axis][1]) / 2;
      return between(Math.min(box[axis][0] + half, middle), view[axis], Math.max(box[axis][1] - half, middle));
    });
    // It stays on the survey, and of a scattered one some piece stays in sight.
    const centre = [view.x, view.y] = keeping(survey, 0.88);
    [view.x, view.y] = pieces.map(piece => keeping(piece, -0.92))
      .reduce((a, b) => apart(a, centre) <= apart(b, centre) ? a : b);
    draw();
    tell([width() / 2, height() / 2], "Centre: ");
  }
  const frame = (box, margin) => look((box.x[0] + box.x[1]) / 2, (box.y[0] + box.y[1]) / 2, spanOf(box) * margin);
  const pan = (right, down) => look(view.x - right * scale(), view.y + down * scale(), view.span);
  function zoom(factor, at = [width() / 2, height() / 2]) {
    const [x, y] = toMap(...at), kept = allowed(view.span / factor) / view.span;
    look(x + (view.x - x) * kept, y + (view.y - y) * kept, view.span * kept);
  }

  function paint() {
    theme = data.themes[choice.selectedIndex];
    for (const piece of pieces) {
      const [rows, cols] = piece.shape, image = new ImageData(cols, rows);
      let sum = 0, count = 0;
      for (let i = 0; i < rows * cols; i++) {
        const light = data.relief.at(piece.start + i), value = theme.at(piece.start + i), colour = colourOf(value);
        for (let band = 0; band < 3; band++) image.data[4 * i + band] = colour[band] * light;
        image.data[4 * i + 3] = isNaN(light) ? 0 : 255;
        if (!isNaN(value)) sum += value, count++;
      }
      piece.mean = sum / count;
      piece.picture = Object.assign(document.createElement("canvas"), {width: cols, height: rows});
      piece.picture.getContext("2d").putImageData(image, 0, 0);
    }
    part("classes").replaceChildren(...theme.colours.map(colour => element("i", "", `background:rgb(${colour})`)));
    part("ticks").replaceChildren(...theme.ticks.map(([at, text]) => element("span", text, `left:${100 * share(at)}%`)));
    part("label").textContent = `${theme.title} (${theme.label})`;
    part("caption").textContent = theme.caption;
  }

  function dot(at, radius, fillStyle) {
    pen.beginPath();
    pen.arc(...at, radius, 0, 2 * Math.PI);
    Object.assign(pen, {fillStyle, lineWidth: 1.2}).fill();
    pen.stroke();
  }

  function draw() {
    const density = Math.max(devicePixelRatio, 2), ink = "#1d2730";
    Object.assign(canvas, {width: width() * density, height: height() * density});
    Object.assign(pen, {strokeStyle: ink, lineJoin: "round"}).scale(density, density);
    for (const piece of pieces) {
      const [left, top] = toScreen(piece.x[0], piece.y[1]), [right, bottom] = toScreen(piece.x[1], piece.y[0]);
      pen.imageSmoothingEnabled = right - left < 6 * piece.shape[1];
      pen.drawImage(piece.picture, left, top, right - left, bottom - top);
      piece.dot = Math.max(right - left, bottom - top) < 16 && [(left + right) / 2, (top + bottom) / 2];
      if (piece.dot) dot(piece.dot, 8, `rgb(${colourOf(piece.mean)})`);
    }
    const outlined = shown("stands", stands), dotted = shown("plots", plots);
    pen.save();
    pen.translate(...toScreen(survey.x[0], survey.y[0]));
    pen.scale(1 / scale(), -1 / scale());
    for (const stand of outlined) {
      pen.lineWidth = scale() * between(0.4, spanOf(stand) / scale() / 50, 1.4);
      pen.stroke(stand.path);
    }
    if (outlined.includes(chosen))
      for (const [strokeStyle, pixels] of [[ink, 6], ["#ffd21f", 3]])
        Object.assign(pen, {strokeStyle, lineWidth: pixels * scale()}).stroke(chosen.path);
    pen.restore();
    for (const plot of dotted) dot(toScreen(...plot.at), dotted.length > 200 ? 2 : 3.5, "#fff");
    pen.resetTransform();
    write(outlined, dotted);

    const most = view.span / 4 * data.unit, power = 10 ** Math.floor(Math.log10(most));
    const metres = power * [5, 2, 1].find(step => step * power <= most);
    part("bar").style.width = 100 * metres / data.unit / view.span + "%";  // of the map, however wide it is printed
    part("bar").textContent = metres >= 1000 ? metres / 1000 + " km" : +metres.toPrecision(1) + " m";
  }

{% include "names.js" %}


  function tell(at, prefix = "") {
    const [x, y] = toMap(...at), whole = n => Math.round(n).toLocaleString("en");
    const words = [`${prefix}x ${whole(x)}, y ${whole(y)}`];
    for (const piece of pieces) {
      const [rows, cols] = piece.shape;
      const row = Math.floor((piece.y[1] - y) / (piece.y[1] - piece.y[0]) * rows);
      const col = Math.floor((x - piece.x[0]) / (piece.x[1] - piece.x[0]) * cols);
      const value = row >= 0 && row < rows && col >= 0 && col < cols ? theme.at(piece.start + row * cols + col) : NaN;
      const decimals = between(0, Math.ceil(-Math.log10(theme.top / 100)), 2);
      if (!isNaN(value)) words.push(`${+value.toFixed(decimals)}`.replace("-", "−") + ` ${theme.label}`.replace(" °", "°"));
    }
    const plot = nearest(shown("plots", plots), one => toScreen(...one.at), at, 8);
    const stand = prefix && chosen || standAt(x, y);
    part("readout").textContent = [...words, plot && `Plot ${plot.name}`, stand?.text].filter(Boolean).join(" · ");
  }

  function nearest(things, placeOf, at, reach) {
    const near = things.filter(one => placeOf(one) && apart(placeOf(one), at) < reach);
    return near.sort((a, b) => apart(placeOf(a), at) - apart(placeOf(b), at))[0];
  }

{% include "gestures.js" %}


  paint();
  frame(survey, Infinity);
  new ResizeObserver(() => canvas.clientWidth && draw()).observe(part("sheet"));
  onbeforeprint = onafterprint = event => (printing = event.type === "beforeprint", draw());
  root.dataset.ready = "yes";
})();
