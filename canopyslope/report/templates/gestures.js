  // The wheel and one finger scroll the page, as they do elsewhere on it. Ctrl or a second finger moves the map.
  const pointer = event => {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  let fading, held, dragged = 0, fingers = [];
  function hint(text) {
    clearTimeout(fading);
    part("hint").textContent = text;
    fading = setTimeout(() => part("hint").textContent = "", 1500);
  }

  canvas.addEventListener("wheel", event => {
    if (!event.ctrlKey && !event.metaKey) return hint(`Hold ${/Mac/.test(navigator.platform) ? "⌘" : "Ctrl"} and scroll to zoom`);
    event.preventDefault();
    hint("");
    // A trackpad sends many small steps, and a wheel a few large ones, which may be counted in lines.
    zoom(Math.exp(-between(-35, event.deltaY * (event.deltaMode ? 16 : 1), 35) / 100), pointer(event));
  }, {passive: false});

  for (const kind of ["touchstart", "touchmove"]) canvas.addEventListener(kind, event => {
    const before = fingers, middle = ([a, b]) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
    fingers = [...event.targetTouches].map(pointer);
    if (fingers.length < 2) return kind === "touchmove" && hint("Use two fingers to move the map");
    if (event.cancelable) event.preventDefault();
    if (kind === "touchstart" || before.length !== fingers.length) return hint("");
    const [x, y] = toMap(...middle(before)), [left, top] = middle(fingers);
    const span = allowed(view.span * (apart(...before) / apart(...fingers) || 1));
    look(x - (left - width() / 2) * span / width(), y + (top - height() / 2) * span / width(), span);
  }, {passive: false});

  canvas.onpointerdown = event => {
    dragged = 0;
    if (event.pointerType === "touch" || event.button) return;
    held = pointer(event);
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = event => {
    if (event.pointerType === "touch") return;
    const at = pointer(event);
    if (held) pan(at[0] - held[0], at[1] - held[1]), dragged += apart(at, held), held = at;
    tell(at);
  };
  canvas.onpointerup = canvas.onpointercancel = () => held = null;
  canvas.onclick = event => {
    if (dragged > 4) return;
    const at = pointer(event), piece = nearest(pieces, one => one.dot, at, 20);
    if (piece) return frame(piece, 1.12);
    chosen = standAt(...toMap(...at));
    draw();
    tell(at);
  };
  canvas.ondblclick = event => zoom(event.shiftKey ? 0.5 : 2, pointer(event));

  const actions = {in: () => zoom(2), out: () => zoom(0.5), all: () => (chosen = null, frame(survey, Infinity))};
  const keys = {
    ArrowLeft: () => pan(40, 0), ArrowRight: () => pan(-40, 0), ArrowUp: () => pan(0, 40), ArrowDown: () => pan(0, -40),
    "+": actions.in, "=": actions.in, "-": actions.out, _: actions.out, 0: actions.all, Home: actions.all,
  };
  canvas.onkeydown = event => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;  // those are the browser's
    event.preventDefault();
    keys[event.key]();
  };
  for (const name in actions) part(name).onclick = actions[name];
  part("next")?.addEventListener("click", () => frame(pieces[visited = (visited + 1) % pieces.length], 1.12));
  root.onchange = event => {
    if (event.target === choice) paint();
    look(view.x, view.y, view.span);
  };

  // A row of the table shows its stand. It does so by its link, so that Back returns to the row.
  document.addEventListener("click", event => {
    const row = event.target.closest("tr[data-stand]");
    if (!row || getSelection().toString() && !event.target.closest("a")) return;
    if (!event.target.closest("a")) return row.querySelector("a").click();
    part("stands").checked = true;
    chosen = stands.find(stand => stand.row === +row.dataset.stand);
    frame(chosen, 1.6);
  });
