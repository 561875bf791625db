  // Names are text over the canvas, so that they are sharp on paper and can be searched for. They never overlap.
  const lengths = new Map();
  let letter;  // their size in pixels
  function lengthOf(text) {
    if (!lengths.has(text)) {
      pen.font = `600 100px ${getComputedStyle(root).fontFamily}`;
      lengths.set(text, pen.measureText(text).width / 100);
    }
    return letter * (lengths.get(text) + 0.3);
  }

  function wrapped(text, room) {
    const lines = [];
    for (const word of text.split(/\s+/))
      if (lines.length && lengthOf(`${lines.at(-1)} ${word}`) <= room) lines.push(`${lines.pop()} ${word}`);
      else lines.push(word);
    return lines;
  }

  function write(outlined, dotted) {
    const inSight = ([x, y]) => x >= 0 && x <= width() && y >= 0 && y <= height(), labels = new Map();
    const dots = dotted.map(plot => toScreen(...plot.at)).filter(inSight).map(([x, y]) => ({x, y, w: 8, h: 8}));
    const meet = (a, b) => Math.abs(a.x - b.x) < (a.w + b.w) / 2 && Math.abs(a.y - b.y) < (a.h + b.h) / 2;
    // At the first free place of those given, each in half-sizes of the label from the point.
    function place(owner, lines, sides, gap, avoided = []) {
      const [x, y] = toScreen(...owner.at), w = Math.max(...lines.map(lengthOf)), h = 1.14 * letter * lines.length;
      const others = [...labels.values()].filter(label => label.owner !== owner).concat(avoided);
      const free = sides.map(([right, down]) => ({
        x: between(w / 2, x + right * (w / 2 + gap), width() - w / 2),
        y: between(h / 2, y + down * (h / 2 + gap), height() - h / 2), w, h, lines, owner,
      })).find(label => !others.some(other => meet(label, other)));
      return free && labels.set(owner, free);
    }
    const across = stand => (stand.x[1] - stand.x[0]) / scale(), beside = [[1, 0], [-1, 0], [0, -1], [0, 1]];
    const seen = outlined.filter(stand => inSight(toScreen(...stand.at)));
    letter = seen.length + dots.length < 100 ? 11 : printing ? 7.5 : 9.5;
    const named = seen.filter(stand => seen.length < 300 || across(stand) > letter || stand === chosen)
      .sort((a, b) => across(b) - across(a));
    const middle = [[0, 0]], near = [...middle, [0, -1], [0, 1]];
    const linesOf = stand => wrapped(stand.name, between(90, across(stand), 170));
    // Each stand first takes room for its number in the table, and then for its name if that fits too.
    function nameStands() {
      for (const stand of named) if (stand.number && stand !== chosen) place(stand, [stand.number], middle, 0);
      for (const stand of named) if (!stand.number || across(stand) > 45)
        place(stand, linesOf(stand), near, 0, dots) || place(stand, linesOf(stand), middle, 0);
    }
    function namePlots() {
      for (const plot of dotted) if (inSight(toScreen(...plot.at))) place(plot, [plot.name], beside, 4.5, dots);
    }
    if (named.includes(chosen)) place(chosen, linesOf(chosen), middle, 0);
    // The fewer go first, so that the many do not crowd them all out.
    if (seen.length <= dots.length) nameStands(), namePlots();
    else namePlots(), nameStands();

    part("names").style.fontSize = 100 * letter / width() + "cqw";
    part("names").replaceChildren(...[...labels.values()].map(({x, y, lines, owner}) => element(
      owner.path ? "b" : "i", lines.join("\n"), `left:${100 * x / width()}%;top:${100 * y / height()}%`)));
  }
