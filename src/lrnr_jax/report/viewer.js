// The controls of the viewer, and its drawing loop. Sliders hold scaled values, from -1 to 1.
"use strict";

// In multiplications: the work between two chances to handle input, and in the finest picture.
const SLICE_WORK = 2e7;
const PICTURE_WORK = 1e10;
// Sliders this close to a frame's time and parameters are on that frame.
const ON_FRAME = 1e-6;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

/** The columns of an `Affine`, each an axis that also maps scaled values to the user's. */
function columns({ names, centre, scale }, unitOf = new Map()) {
  return names.map((name, i) => ({
    name,
    unit: unitOf.get(name) ?? "",
    lower: centre[i] - scale[i],
    upper: centre[i] + scale[i],
    varies: scale[i] > 0,
    toUser: (scaled, share = 1) => centre[i] + share * scale[i] * scaled,
    toScaled: (value) => (scale[i] > 0 ? (value - centre[i]) / scale[i] : 0),
    text: (value) => formatted(value, 2 * scale[i] || value),
  }));
}

const withUnit = ({ name, unit }) => (unit ? `${name} [${unit}]` : name);
const position = ({ slider }) => slider.valueAsNumber;
const stated = (column, value) => `${column.name} = ${column.text(value)} ${column.unit}`.trim();

class Viewer {
  constructor(root, state) {
    const { units, reach } = state;
    const unitOf = new Map(state.unit_of);
    this.state = state;
    this.network = new Network(state);
    this.raster = state.raster && new Raster(state.raster);
    const [time] = columns(units.time);
    this.inputs = [{ ...time, unit: state.time_unit }, ...columns(units.parameters, unitOf)];
    this.axes = columns(units.points, unitOf);
    this.fields = columns(units.values, unitOf);
    this.frames = state.frames.map((frame) => ({ ...frame, cells: frame.cells && decode(frame.cells) }));
    const names = reach.map((_, i) => `mode ${i}`);
    this.modes = columns({ names, centre: reach.map(() => 0), scale: reach });

    const screen = add(root, "div", { id: "screen" });
    this.plot = new Chart(add(screen, "canvas", { role: "img", ariaLabel: "The model's field" }));
    this.caption = add(screen, "small");
    this.readout = add(screen, "small", { id: "readout" });
    this.plot.canvas.onpointermove = (event) => this.shown && this.read(this.plot.locate(event));
    this.plot.canvas.onpointerleave = () => (this.readout.textContent = "");
    this.controls = add(root, "div", { id: "controls", oninput: () => this.update() });
    this.addControls();
    addEventListener("resize", () => this.draw());
    this.goTo(this.frames[Math.floor(this.frames.length / 2)]);
  }

  addControls() {
    const { axes, controls, state } = this;
    this.field = this.chooser("field", this.fields.map(({ name }) => name));
    this.field.selectedIndex = state.field;
    this.part = this.chooser("show", ["less the background", "the whole field"]);
    this.terms = this.chooser("model", ["corrected", "the network alone"], Boolean(this.raster?.share));
    this.scaling = this.chooser("scale", ["all times", "this picture"]);
    const pairs = axes.flatMap((_, j) => axes.slice(0, j).map((_, i) => [i, j]));
    this.planes = axes.length === 1 ? [[0]] : pairs;
    const titles = this.planes.map((plane) => plane.map((i) => axes[i].name).join(", "));
    this.plane = this.chooser("plane", titles, titles.length > 1);
    axes.forEach((axis, i) => this.slider(`axis${i}`, axis));
    this.inputs.forEach((input, i) => this.slider(`input${i}`, input));

    const buttons = add(controls, "div", { className: "buttons" });
    const play = add(buttons, "button", { textContent: "Play", id: "play" });
    play.onclick = () => {
      this.playing = !this.playing;
      play.textContent = this.playing ? "Pause" : "Play";
      this.update();
    };
    if (this.frames.length) {
      add(buttons, "button", { textContent: "‹ Frame", id: "earlier" }).onclick = () => this.step(-1);
      add(buttons, "button", { textContent: "Frame ›", id: "later" }).onclick = () => this.step(1);
    }
    add(controls, "small", { textContent: "Steps along the leading hypermodes" });
    this.modes.forEach((mode, i) => this.slider(`mode${i}`, mode));
    add(add(controls, "div"), "button", { textContent: "Reset", id: "reset" }).onclick = () => {
      for (const mode of this.modes) mode.slider.value = 0;
      this.update();
    };
  }

  row(name) {
    const label = add(this.controls, "label");
    add(label, "span", { textContent: name });
    return label;
  }

  chooser(id, options, shown = true) {
    const select = add(this.row(id), "select", { id });
    for (const textContent of options) add(select, "option", { textContent });
    select.parentNode.hidden = !shown;
    return select;
  }

  slider(id, column) {
    const row = this.row(column.name);
    const range = { type: "range", min: -1, max: 1, step: "any", value: 0 };
    column.slider = add(row, "input", { id, ...range, disabled: !column.varies });
    column.output = add(row, "output");
  }

  /** Put the sliders on a frame of the data, if there is one, and draw. */
  goTo(frame) {
    frame?.inputs.forEach((value, i) => (this.inputs[i].slider.value = this.inputs[i].toScaled(value)));
    this.update();
  }

  /** Go to the next frame in a direction: -1 is earlier, and 1 later. */
  step(direction) {
    const { index, gaps } = this.nearestFrame();
    const ahead = gaps[0] * direction > ON_FRAME;
    this.goTo(this.frames[ahead ? index : index + direction] ?? this.frames[index]);
  }

  /** The frame nearest to the sliders, in parameters first and then in time, and its offsets. */
  nearestFrame() {
    const offsets = this.frames.map(({ inputs }) =>
      this.inputs.map((input, i) => input.toScaled(inputs[i]) - position(input)),
    );
    const distances = offsets.map((gaps) => gaps.reduce((sum, gap, i) => sum + gap ** 2 * (i ? 1e4 : 1), 0));
    const index = distances.indexOf(Math.min(...distances));
    return { index, gaps: offsets[index] ?? [Infinity] };
  }

  /** The function that gives field `c` at a place in the picture, as the controls describe it. */
  sampler(free, c, whole) {
    const { raster, state, axes } = this;
    const steps = this.modes.map((mode) => mode.toUser(position(mode)));
    const h = this.network.at(this.network.coefficients(this.inputs.map(position), steps));
    const corrected = raster?.share && this.terms.selectedIndex === 0;
    const correction = corrected ? raster.correction(position(this.inputs[0]), c) : () => 0;
    const share = corrected ? raster.share[c] : 1;
    const floor = state.nonnegative?.[c] ? 0 : -Infinity;
    const x = Float64Array.from(axes, position);
    return (place) => {
      free.forEach((axis, k) => (x[axis] = place[k]));
      const cell = raster?.locate(x);
      if (raster && !raster.covered[cell]) return NaN;
      axes.forEach(({ varies }, i) => varies || (x[i] = 0));
      const still = raster?.still(cell, c) ?? 0;
      const value = Math.max(this.fields[c].toUser(h(x)[c], share) + correction(cell) + still, floor);
      return whole ? value : value - still;
    };
  }

  /** Read the controls, and start on the picture that they describe. */
  update() {
    clearTimeout(this.timer);
    for (const column of [...this.inputs, ...this.axes, ...this.modes]) {
      column.output.value = column.text(column.toUser(position(column)));
    }
    const free = this.planes[this.plane.selectedIndex];
    this.axes.forEach(({ slider }, i) => (slider.parentNode.hidden = free.includes(i)));
    const c = this.field.selectedIndex;
    this.part.parentNode.hidden = !this.state.has_background[c];
    const whole = !this.state.has_background[c] || this.part.selectedIndex === 1;
    // Data is drawn only at its own time, since at any other it would look like an error.
    const { index, gaps } = this.nearestFrame();
    const frame = gaps.every((gap) => Math.abs(gap) < ON_FRAME) ? this.frames[index] : undefined;
    const when = this.when(frame);
    const work = this.refine({ free, c, whole, frame, when, sample: this.sampler(free, c, whole) });
    const resume = () => {
      this.busy = !work.next().done;
      if (this.busy) this.timer = setTimeout(resume);
    };
    this.busy = true;
    this.timer = setTimeout(resume);
  }

  /** The sliders' time and parameters, in words. */
  when(frame) {
    const words = this.inputs.map((input) => stated(input, input.toUser(position(input))));
    const { dates } = this.state;
    if (dates) {
      const date = new Date(dates[0] + ((position(this.inputs[0]) + 1) / 2) * (dates[1] - dates[0]));
      words[0] = date.toISOString().replace("T", " ").slice(0, 19);
    }
    if (frame) words[0] = frame.when;
    return words.join(", ");
  }

  /** The sides of ever finer pictures. */
  sides(rank) {
    const [coarsest, finest] = rank === 1 ? [32, 1024] : [8, 256];
    const affordable = (work) => {
      const side = 2 ** Math.floor(Math.log2(work / this.network.cost) / rank);
      return Math.min(Math.max(side, coarsest), finest);
    };
    const last = Math.min(affordable(PICTURE_WORK), this.raster?.coarse ? this.raster.side : Infinity);
    const sides = [];
    for (let side = affordable(2 * SLICE_WORK); side < last; side *= 2) sides.push(side);
    return [...sides, last];
  }

  /** Draw ever finer pictures, pausing after each slice of work so that the page stays live. */
  *refine(view) {
    const rank = view.free.length;
    const slice = Math.ceil(SLICE_WORK / this.network.cost);
    const centre = (i, side) => (2 * i + 1) / side - 1;
    for (const side of this.sides(rank)) {
      const values = new Float64Array(side ** rank);
      for (let k = 0; k < values.length; k++) {
        values[k] = view.sample([centre(k % side, side), centre(Math.floor(k / side), side)]);
        // The first picture is never interrupted, so that one appears while a slider is dragged.
        if (this.shown?.sample === view.sample && k % slice === slice - 1) yield;
      }
      this.shown = { ...view, side, values };
      this.draw();
      if (this.playing) {
        this.timer = setTimeout(() => this.advance(), 25);
        return;
      }
      yield;
    }
  }

  advance() {
    const { slider } = this.inputs[0];
    slider.value = slider.valueAsNumber < 1 ? slider.valueAsNumber + 0.01 : -1;
    this.update();
  }

  /** The data of a 1d frame as [x, value] pairs. Its rows are x, what moves, and the background. */
  dots({ frame, c, whole }) {
    const { rows = 0, columns, data } = frame?.cells ?? {};
    return Array.from({ length: rows }, (_, i) => {
      const row = data.subarray(i * columns);
      const still = whole ? row[1 + this.fields.length + c] : 0;
      return [this.axes[0].toUser(row[0]), this.fields[c].toUser(row[1 + c]) + still];
    });
  }

  /** The column of the field on show, named for what is shown of it. */
  shownField() {
    const { c, whole } = this.shown;
    const field = this.fields[c];
    return whole ? field : { ...field, name: `${field.name} − background` };
  }

  draw() {
    if (!this.shown) return;
    const { free, c, whole, side, values, frame, when } = this.shown;
    const [across, up] = free.map((i) => padded({ ...this.axes[i], name: withUnit(this.axes[i]) }));
    const dots = this.dots(this.shown);
    const limits = this.state.limits[whole ? "whole" : "moving"][c];
    const shown = [...values, ...dots.map(([, value]) => value)];
    // Colours saturate beyond the limits, but a curve would vanish, so its scale grows to hold it.
    const overAllTimes = up ? limits : [...limits, ...shown];
    const finite = (this.scaling.selectedIndex ? shown : overAllTimes).filter(Number.isFinite);
    const [lower, upper] = [Math.min, Math.max].map((f) => finite.reduce((a, b) => f(a, b), finite[0] ?? 0));
    const range = { name: withUnit(this.shownField()), lower, upper };
    if (up) this.plot.image(across, up, range, values);
    else this.plot.curve(across, range, values, dots);
    const sentences = [`The model at ${when}, evaluated here at ${free.map(() => side).join(" × ")} points.`];
    if (dots.length) sentences.push("The dots are the data at that same time.");
    else if (!frame && this.frames[0]?.cells) sentences.push("The Frame buttons go to times with data.");
    if (values.some(Number.isNaN)) sentences.push("Grey is outside the data's domain.");
    if (up && values.some((value) => Math.abs(value) > Math.max(-lower, upper))) {
      sentences.push("The peaks lie beyond the colours; the scale of this picture shows them.");
    }
    this.caption.textContent = sentences.join(" ");
  }

  /** Show the model's value under the pointer. */
  read(place) {
    const { free, sample } = this.shown;
    const words = free.map((i, k) => stated(this.axes[i], this.axes[i].toUser(place[k])));
    const value = sample(place);
    words.push(Number.isNaN(value) ? "outside the domain" : stated(this.shownField(), value));
    this.readout.textContent = place.every((at) => Math.abs(at) <= 1) ? words.join(", ") : "";
  }
}

const viewer = new Viewer(
  document.getElementById("viewer"),
  JSON.parse(document.getElementById("state").textContent),
);
