// The survey's one map. Its data comes from viewer.py; users' text only ever becomes textContent.
(async () => {
  const data = JSON.parse(document.getElementById("map-data").textContent);
  const root = document.getElementById("map"), part = name => root.querySelector("." + name);
  const canvas = root.querySelector("canvas"), pen = canvas.getContext("2d"), choice = root.querySelector("select");
  const {pieces, stands} = data;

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
  for (const stand of stands) {
    stand.path = new Path2D();
    for (const ring of stand.rings) {
      // From the first piece's corner, because a canvas keeps coordinates in single precision.
      for (let i = 0; i < ring.length; i += 2)
        stand.path[i ? "lineTo" : "moveTo"](ring[i] - pieces[0].x[0], ring[i + 1] - pieces[0].y[0]);
      stand.path.closePath();
    }
  }

  let theme, view, visited = -1;  // the view's centre, and its units to a pixel
  const size = () => [canvas.clientWidth, canvas.clientHeight];
  const toScreen = (x, y) => [size()[0] / 2 + (x - view.x) / view.scale, size()[1] / 2 - (y - view.y) / view.scale];
  const toMap = (x, y) => [view.x + (x - size()[0] / 2) * view.scale, view.y - (y - size()[1] / 2) * view.scale];
  const pointer = event => {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  const colourOf = value => isNaN(value) ? [228, 228, 228]
    : theme.colours[Math.max(0, Math.min(theme.colours.length - 1, Math.floor(value / theme.top * theme.colours.length)))];
  const element = (tag, text, style) => Object.assign(document.createElement(tag), {textContent: text, style});

  function choose() {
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
    part("ticks").replaceChildren(...theme.ticks.map(([at, text]) => element("span", text, `left:${100 * at / theme.top}%`)));
    part("label").textContent = theme.label;
    part("caption").textContent = theme.caption;
  }

  function frame(shown) {
    const [west, east, south, north] = [["x", 0], ["x", 1], ["y", 0], ["y", 1]].map(
      ([axis, end]) => (end ? Math.max : Math.min)(...shown.map(piece => piece[axis][end])));
    const scale = Math.max((east - west) / size()[0], (north - south) / size()[1]) * (pieces.length > 1 ? 1.12 : 1.03);
    view = {x: (west + east) / 2, y: (south + north) / 2, scale};
    draw();
  }

  function draw() {
    const [width, height] = size(), density = Math.max(devicePixelRatio, 2);
    Object.assign(canvas, {width: width * density, height: height * density});
    pen.scale(density, density);
    for (const piece of pieces) {
      const [left, top] = toScreen(piece.x[0], piece.y[1]), [right, bottom] = toScreen(piece.x[1], piece.y[0]);
      pen.imageSmoothingEnabled = right - left < 6 * piece.shape[1];
      pen.drawImage(piece.picture, left, top, right - left, bottom - top);
      piece.dot = Math.max(right - left, bottom - top) < 16 && [(left + right) / 2, (top + bottom) / 2];
      if (piece.dot) {
        pen.beginPath();
        pen.arc(...piece.dot, 8, 0, 2 * Math.PI);
        pen.fillStyle = `rgb(${colourOf(piece.mean)})`;
        pen.fill();
        pen.stroke();
      }
    }
    pen.translate(...toScreen(pieces[0].x[0], pieces[0].y[0]));
    pen.scale(1 / view.scale, -1 / view.scale);
    Object.assign(pen, {strokeStyle: "#1d2730", lineJoin: "round", lineWidth: view.scale * (stands.length > 500 ? 0.4 : 1.4)});
    if (part("outlines")?.checked) for (const stand of stands) pen.stroke(stand.path);
    pen.resetTransform();

    const most = width / 4 * view.scale * data.unit, power = 10 ** Math.floor(Math.log10(most));
    const metres = power * [5, 2, 1].find(step => step * power <= most);
    part("bar").style.width = metres / data.unit / view.scale + "px";
    part("bar").textContent = metres >= 1000 ? metres / 1000 + " km" : +metres.toPrecision(1) + " m";
    tell([width / 2, height / 2], "Centre: ");
  }

  function tell(at, prefix = "") {
    const [x, y] = toMap(...at), whole = n => Math.round(n).toLocaleString("en");
    const words = [`${prefix}x ${whole(x)}, y ${whole(y)}`];
    for (const piece of pieces) {
      const [rows, cols] = piece.shape;
      const row = Math.floor((piece.y[1] - y) / (piece.y[1] - piece.y[0]) * rows);
      const col = Math.floor((x - piece.x[0]) / (piece.x[1] - piece.x[0]) * cols);
      const value = row >= 0 && row < rows && col >= 0 && col < cols ? theme.at(piece.start + row * cols + col) : NaN;
      const decimals = Math.max(0, Math.min(2, Math.ceil(-Math.log10(theme.top / 100))));
      if (!isNaN(value)) words.push(`${value.toFixed(decimals)} ${theme.label}`);
    }
    const stand = stands.find(one => pen.isPointInPath(one.path, x - pieces[0].x[0], y - pieces[0].y[0], "evenodd"));
    part("readout").textContent = [...words, ...(stand ? [stand.text] : [])].join(" · ");
  }

  function zoom(factor, at = size().map(side => side / 2)) {
    const [x, y] = toMap(...at), scale = Math.min(Math.max(view.scale / factor, 0.02), 1e5), kept = scale / view.scale;
    view = {x: x + (view.x - x) * kept, y: y + (view.y - y) * kept, scale};
    draw();
  }
  function pan(right, down) {
    view.x -= right * view.scale;
    view.y += down * view.scale;
    draw();
  }

  const fingers = new Map(), apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  canvas.onpointerdown = event => {
    const at = pointer(event), hit = pieces.find(piece => piece.dot && apart(piece.dot, at) < 12);
    if (hit) return frame([hit]);
    fingers.set(event.pointerId, at);
    tell(at);
  };
  canvas.onpointermove = event => {
    const at = pointer(event), before = fingers.get(event.pointerId);
    const other = [...fingers].find(([id]) => id !== event.pointerId)?.[1];
    if (before && other) zoom(apart(at, other) / apart(before, other) || 1, other);
    else if (before) pan(at[0] - before[0], at[1] - before[1]);
    if (before) fingers.set(event.pointerId, at);
    tell(at);
  };
  canvas.onpointerup = canvas.onpointercancel = canvas.onpointerleave = event => fingers.delete(event.pointerId);
  canvas.ondblclick = event => zoom(2, pointer(event));
  canvas.addEventListener("wheel", event => {
    event.preventDefault();
    zoom(event.deltaY < 0 ? 1.25 : 0.8, pointer(event));
  }, {passive: false});
  canvas.onkeydown = event => {
    const step = {ArrowLeft: [40, 0], ArrowRight: [-40, 0], ArrowUp: [0, 40], ArrowDown: [0, -40]}[event.key];
    if (step) event.preventDefault(), pan(...step);
  };
  part("in").onclick = () => zoom(2);
  part("out").onclick = () => zoom(0.5);
  part("all").onclick = () => frame(pieces);
  part("next")?.addEventListener("click", () => frame([pieces[visited = (visited + 1) % pieces.length]]));
  part("outlines")?.addEventListener("change", draw);
  choice.onchange = () => (choose(), draw());

  choose();
  frame(pieces);
  let width = size()[0];
  addEventListener("resize", () => width !== size()[0] && (width = size()[0], frame(pieces)));
  root.dataset.ready = "yes";
})();
