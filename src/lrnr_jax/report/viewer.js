// The viewer of report.html. It plays the clips that viewer.py packs.
"use strict";

const [MODEL, RIVAL, DATA, OUTSIDE, INK] = ["#0072b2", "#d55e00", "#a6a6a6", "#bfbfbf", "#4a5563"];

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

/** The frames that `_packed` in viewer.py describes, each as an array of numbers. */
async function unpack({ low, step, base64 }) {
  const deflated = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 2;
  let [code, k] = [0, 0];
  return low.map((start, frame) =>
    new Float64Array(count / low.length).map(() => {
      code = (code + bytes[k] + 256 * bytes[count + k++]) % 65536;
      return code ? start + step[frame] * (code - 1) : NaN;
    }),
  );
}

/** The least and greatest finite number of some arrays. */
function range(arrays) {
  let [lower, upper] = [Infinity, -Infinity];
  for (const array of arrays) {
    for (const value of array) {
      if (value < lower) lower = value;
      if (value > upper) upper = value;
    }
  }
  return lower <= upper ? [lower, upper] : [0, 1];
}

/** A range widened by a fraction of its length each way, and never of length zero. */
function padded([lower, upper], fraction = 0) {
  const extra = upper > lower ? fraction * (upper - lower) : 0.05 * Math.abs(upper) || 1;
  return [lower - extra, upper + extra];
}

/** `value` with the digits that tell it from its neighbours in a range of length `span`. */
function formatted(value, span) {
  const digits = 3 + Math.max(Math.ceil(Math.log10(Math.abs(value / span))) || 0, 0);
  const rounded = Number(value.toPrecision(Math.min(digits, 15)));
  const plain = rounded === 0 || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e11);
  return plain ? String(rounded) : rounded.toExponential();
}

const fractionOf = ([lower, upper], value) => (value - lower) / (upper - lower);

/** About `count` round numbers in a range: the fraction of the way to each, and its label. */
function ticks(ends, count, logarithmic = false) {
  const span = ends[1] - ends[0];
  const power = 10 ** Math.floor(Math.log10(span / count));
  const round = power * [1, 2, 5, 10].find((m) => m * power >= (0.8 * span) / count);
  const step = logarithmic ? Math.ceil(round) : round;
  const first = Math.ceil(ends[0] / step - 1e-6);
  const length = Math.floor(ends[1] / step + 1e-6) - first + 1;
  if (length < 2 && count < 10) return ticks(ends, count + 1, logarithmic);
  return Array.from({ length }, (_, i) => (first + i) * step).map((value) => [
    fractionOf(ends, value),
    logarithmic ? formatted(10 ** value, 10 ** value) : formatted(value, span),
  ]);
}

/** A titled canvas with axes. An axis is {label, ends}, and may be `logarithmic`. */
class Panel {
  constructor(parent, title, keys = []) {
    this.element = add(parent, "div", { className: "panel" });
    const heading = add(this.element, "div", { textContent: title });
    for (const [textContent, colour] of keys) {
      add(heading, "span", { className: "key", textContent }).style.borderColor = colour;
    }
    this.canvas = add(this.element, "canvas", { role: "img", ariaLabel: title });
    this.pen = this.canvas.getContext("2d");
  }

  /** Clear the canvas and draw the axes, with `extra` pixels of room below them. */
  frame(across, up, aspect, extra = 0, toScale = false) {
    const { canvas, pen } = this;
    const full = canvas.clientWidth;
    const font = (pen.font = "11px system-ui, sans-serif");
    const widest = (marks) => Math.max(...marks.map(([, text]) => pen.measureText(text).width), 8);
    const left = widest(ticks(up.ends, 5, up.logarithmic)) + (up.label ? 24 : 10);
    const height = Math.min((full - left - 12) / aspect, toScale ? 280 : 400);
    const width = toScale ? height * aspect : full - left - 12;
    const top = 7;
    const tall = Math.ceil(top + height + 34 + extra);
    canvas.style.height = `${tall}px`;
    [canvas.width, canvas.height] = [full * devicePixelRatio, tall * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font, textBaseline: "middle", textAlign: "right" });
    pen.fillStyle = pen.strokeStyle = INK;
    pen.strokeRect(left, top, width, height);
    for (const [at, text] of ticks(up.ends, Math.min(Math.max(height / 40, 2), 5), up.logarithmic)) {
      pen.fillRect(left - 4, top + (1 - at) * height - 0.5, 4, 1);
      pen.fillText(text, left - 6, top + (1 - at) * height);
    }
    Object.assign(this, { across, up, box: { left, top, width, height } });
    this.scale(across.ends, top + height);
    pen.fillText(across.label, left + width / 2, top + height + 26, width + 20);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(up.label, -top - height / 2, 7, height + 14);
    pen.restore();
  }

  /** Tick marks and their numbers below a horizontal edge at `y`. */
  scale(ends, y) {
    const { pen, box: { left, width } } = this;
    const longest = Math.max(...ticks(ends, 5).map(([, text]) => pen.measureText(text).width));
    Object.assign(pen, { fillStyle: INK, textAlign: "center" });
    for (const [at, text] of ticks(ends, Math.min(Math.max(width / (longest + 28), 2), 6))) {
      const half = pen.measureText(text).width / 2;
      pen.fillRect(left + at * width - 0.5, y, 1, 4);
      pen.fillText(text, Math.min(left + at * width, this.canvas.clientWidth - half), y + 12);
    }
  }

  /** A curve in the current axes, which breaks at NaN. */
  curve(x, y, colour, { thickness = 1.5, joined = true, dots = false } = {}) {
    const { pen, across, up, box: { left, top, width, height } } = this;
    Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: thickness, lineJoin: "round" });
    pen.save();
    pen.beginPath();
    pen.rect(left, top, width, height);
    pen.clip();
    pen.beginPath();
    y.forEach((value, i) => {
      const at = [left + fractionOf(across.ends, x[i]) * width, top + (1 - fractionOf(up.ends, value)) * height];
      pen[joined && Number.isFinite(y[i - 1]) ? "lineTo" : "moveTo"](...at);
      if (dots) pen.fillRect(at[0] - 2.5, at[1] - 2.5, 5, 5);
    });
    pen.stroke();
    pen.restore();
  }

  /** An image of `values`, whose second axis runs fastest, and perhaps its colour bar. */
  image(plane, values, palette, ends, withBar) {
    const [across, up] = plane.labels.map((label, i) => ({ label, ends: plane.edges[i] }));
    this.frame(across, up, plane.aspect, withBar ? 32 : 0, true);
    const { pen, box: { left, top, width, height } } = this;
    const paint = (columns, rows, fractionAt, y, tall) => {
      const pixels = new ImageData(columns, rows);
      for (let k = 0; k < columns * rows; k++) {
        const fraction = fractionAt(k);
        if (Number.isNaN(fraction)) continue;
        const from = 4 * Math.round(255 * Math.min(Math.max(fraction, 0), 1));
        const to = 4 * ((rows - 1 - (k % rows)) * columns + Math.floor(k / rows));
        for (let j = 0; j < 4; j++) pixels.data[to + j] = palette[from + j];
      }
      const tile = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
      tile.getContext("2d").putImageData(pixels, 0, 0);
      Object.assign(pen, { fillStyle: OUTSIDE, imageSmoothingEnabled: columns > width / 2 });
      pen.fillRect(left, y, width, tall);
      pen.drawImage(tile, left, y, width, tall);
    };
    paint(...plane.shape, (k) => fractionOf(ends, values[k]), top, height);
    if (!withBar) return;
    paint(256, 1, (k) => k / 255, top + height + 36, 9);
    this.scale(ends, top + height + 45);
  }
}

class Viewer {
  constructor(root, { clips, palettes }) {
    Object.assign(this, { clips, palettes });
    const controls = add(root, "div", { id: "controls" });
    const select = (id, ariaLabel, onchange) => add(controls, "select", { id, ariaLabel, onchange });
    this.clipChoice = select("clip", "What to play", () => this.openClip());
    this.fieldChoice = select("field", "Field", () => (this.ready = this.openField()));
    this.scaleChoice = select("scale", "Scale", () => this.draw());
    this.offer(this.clipChoice, clips.map(({ title }) => title));
    this.offer(this.scaleChoice, ["one scale for all frames", "a scale for each frame"]);
    const player = add(controls, "div", { id: "player" });
    this.button = add(player, "button", { id: "play", onclick: () => this.play(!this.timer) });
    this.slider = add(player, "input", { id: "frame", type: "range", min: 0, ariaLabel: "Frame" });
    this.slider.oninput = () => this.play(false) || this.draw();
    this.when = add(root, "div", { id: "when" });
    this.screen = add(root, "div");
    this.readout = add(root, "small", { id: "readout" });
    addEventListener("resize", () => this.draw());
    this.openClip();
    this.play(!matchMedia("(prefers-reduced-motion)").matches);
  }

  offer(select, texts) {
    const chosen = texts.indexOf(select.value);
    select.replaceChildren(...texts.map((text) => new Option(text)));
    select.selectedIndex = Math.max(chosen, 0);
  }

  play(playing) {
    clearInterval(this.timer);
    const count = this.clip.frames.length;
    const advance = () => {
      this.slider.value = (this.slider.valueAsNumber + 1) % count;
      this.draw();
    };
    this.timer = playing && setInterval(advance, Math.min(Math.max(6000 / count, 60), 500));
    this.button.textContent = playing ? "Pause" : "Play";
  }

  openClip() {
    this.clip = this.clips[this.clipChoice.selectedIndex];
    this.offer(this.fieldChoice, this.clip.fields.map(({ label }) => label));
    this.slider.max = this.clip.frames.length - 1;
    this.slider.value = Math.floor(this.clip.frames.length / 2);
    this.play(Boolean(this.timer));
    this.ready = this.openField();
  }

  /** Unpack the chosen field, and make its panels: a row for each plane. */
  async openField() {
    const { clip } = this;
    const field = (this.wanted = clip.fields[this.fieldChoice.selectedIndex]);
    this.shown = null;
    const [values, error] = await Promise.all([unpack(field.values), field.error && unpack(field.error)]);
    if (field !== this.wanted) return;
    const model = error ? values.map((frame, t) => frame.map((value, k) => value + error[t][k])) : values;
    const layers = error ? { data: values, model, "model − data": error } : { model };
    this.screen.replaceChildren();
    let start = 0;
    const rows = clip.planes.map((plane) => {
      if (plane.title) add(this.screen, "b", { textContent: `Plane ${plane.title}` });
      const line = plane.shape.length === 1;
      const kind = !error ? "lone" : plane.aspect > 1.8 ? "wide" : "square";
      const element = add(this.screen, "div", { className: `row ${kind}` });
      const names = Object.keys(layers).filter((name) => !(line && name === "data"));
      const keys = [["data", DATA], ["model", MODEL]].slice(error ? 0 : 1);
      const panels = names.map((name) =>
        line && name === "model" ? new Panel(element, field.label, keys) : new Panel(element, name),
      );
      if (line) panels[0].element.classList.add("long");
      const row = { plane, line, element, names, panels, start };
      row.end = start += plane.shape.reduce((a, b) => a * b);
      for (const panel of panels) {
        panel.canvas.onpointermove = (event) => this.read(row, panel, event);
        panel.canvas.onpointerleave = () => (this.readout.textContent = "");
      }
      return row;
    });
    const keys = field.curves?.series.map(({ name }, i) => [name, [MODEL, RIVAL][i]]);
    const errors = keys && new Panel(rows[0].element, "error, % of what varies", keys);
    const extremes = Object.fromEntries(Object.entries(layers).map(([name, all]) => [name, range(all)]));
    this.shown = { clip, field, layers, extremes, rows, errors };
    this.draw();
  }

  draw() {
    if (!this.shown) return;
    const { clip, field, layers, extremes, rows, errors } = this.shown;
    const t = this.slider.valueAsNumber;
    const ownScale = this.scaleChoice.selectedIndex === 1;
    this.when.textContent = `${field.label} at ${clip.frames[t]}`;
    for (const row of rows) {
      const part = (name) => layers[name][t].subarray(row.start, row.end);
      row.names.forEach((name, k) => {
        const [panel, isError] = [row.panels[k], name === "model − data"];
        // The data sets the scale of the model too, so that the two can be compared.
        const leader = isError || !layers.data ? name : "data";
        const { colours, lower, upper } = isError ? field.error_scale : field.scale;
        let ends = ownScale ? range([layers[leader][t]]) : row.line ? extremes[leader] : [lower, upper];
        if (lower === -upper && !row.line) ends = [-1, 1].map((sign) => sign * Math.max(-ends[0], ends[1]));
        if (!row.line) {
          panel.image(row.plane, part(name), this.palettes[colours], padded(ends), row === rows.at(-1));
          return;
        }
        const { labels: [label], edges: [edges], shape: [count] } = row.plane;
        const x = part(name).map((_, i) => edges[0] + ((i + 0.5) / count) * (edges[1] - edges[0]));
        panel.frame({ label, ends: edges }, { label: "", ends: padded(ends, 0.05) }, isError ? 2.8 : 1.25);
        if (leader === "data") panel.curve(x, part("data"), DATA, { thickness: 4 });
        panel.curve(x, part(name), MODEL);
      });
    }
    if (errors) this.drawErrors(errors, field.curves, clip.positions, t, rows[0].plane.aspect > 1.8);
  }

  /** The errors against time, on a logarithmic axis if they span decades. */
  drawErrors(panel, { label, x, joined, series }, positions, t, wide) {
    const [least, most] = range(series.map(({ y }) => y));
    const logarithmic = most > 30 * least && most > 0;
    const lifted = (value) => (logarithmic ? Math.log10(Math.max(value, 1e-4 * most)) : value);
    const ends = logarithmic ? padded([least, most].map(lifted), 0.08) : [0, 1.1 * most || 1];
    const across = { label, ends: padded(range([x, positions]), 0.03) };
    panel.frame(across, { label: "", ends, logarithmic }, wide ? 2.8 : 1.1);
    panel.curve([positions[t], positions[t]], ends, OUTSIDE, { thickness: 1 });
    series.forEach(({ y }, i) => panel.curve(x, y.map(lifted), [MODEL, RIVAL][i], { joined, dots: x.length < 30 || !joined }));
  }

  /** Show the values under the pointer. */
  read({ plane, start }, { box }, { offsetX, offsetY }) {
    const fractions = [(offsetX - box.left) / box.width, 1 - (offsetY - box.top) / box.height];
    this.readout.textContent = "";
    if (!this.shown || fractions.some((fraction) => fraction < 0 || fraction >= 1)) return;
    const pixel = plane.shape.reduce((k, count, i) => k * count + Math.floor(fractions[i] * count), 0);
    const words = plane.edges.map(
      ([lower, upper], i) => `${plane.labels[i]} = ${formatted(lower + fractions[i] * (upper - lower), upper - lower)}`,
    );
    for (const [name, frames] of Object.entries(this.shown.layers)) {
      const value = frames[this.slider.valueAsNumber][start + pixel];
      const [lower, upper] = this.shown.extremes[name];
      words.push(`${name} ${Number.isNaN(value) ? "outside the domain" : `≈ ${formatted(value, upper - lower || value)}`}`);
    }
    this.readout.textContent = words.join(", ");
  }
}

const viewer = new Viewer(
  document.getElementById("viewer"),
  JSON.parse(document.getElementById("state").textContent),
);
