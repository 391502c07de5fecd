// The controls of the viewer, and its drawing loop. Sliders hold scaled values, from -1 to 1.
"use strict";

// In multiplications: the work between two chances to handle input, and in the finest picture.
const SLICE_WORK = 2e7;
const PICTURE_WORK = 1e10;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

/** The columns of an `Affine`, each an axis that also maps scaled values to the user's. */
function columns({ names, centre, scale }) {
  return names.map((name, i) => ({
    name,
    lower: centre[i] - scale[i],
    upper: centre[i] + scale[i],
    varies: scale[i] > 0,
    toUser: (scaled) => centre[i] + scale[i] * scaled,
    text: (value) => formatted(value, 2 * scale[i] || value),
  }));
}

class Viewer {
  constructor(root, state) {
    const { units } = state;
    this.network = new Network(state);
    this.inputs = [...columns(units.time), ...columns(units.parameters)];
    this.axes = columns(units.points);
    this.fields = columns(units.values);
    this.limits = state.limits;
    this.frames = state.frames.map(({ inputs, cells }) => ({ inputs, cells: decode(cells) }));
    const reach = state.reach;
    const names = reach.map((_, i) => `mode ${i}`);
    this.modes = columns({ names, centre: reach.map(() => 0), scale: reach });

    const screen = add(root, "div", { id: "screen" });
    this.plot = new Plot(add(screen, "canvas", { role: "img", ariaLabel: "The model's field" }));
    this.caption = add(screen, "small");
    this.readout = add(screen, "small", { id: "readout" });
    this.plot.canvas.onpointermove = (event) => this.shown && this.read(this.plot.locate(event));
    this.plot.canvas.onpointerleave = () => (this.readout.textContent = "");
    this.controls = add(root, "div", { id: "controls", oninput: () => this.update() });
    this.addControls();
    addEventListener("resize", () => this.draw());
    this.update();
  }

  addControls() {
    const { axes, controls } = this;
    this.field = this.chooser("field", this.fields.map(({ name }) => name));
    this.scaling = this.chooser("scale", ["all times", "this picture"]);
    const pairs = axes.flatMap((_, j) => axes.slice(0, j).map((_, i) => [i, j]));
    this.planes = axes.length === 1 ? [[0]] : pairs;
    const titles = this.planes.map((plane) => plane.map((i) => axes[i].name).join(", "));
    this.plane = this.chooser("plane", titles);
    axes.forEach((axis, i) => this.slider(`axis${i}`, axis));
    this.inputs.forEach((input, i) => this.slider(`input${i}`, input));
    const play = add(add(controls, "div"), "button", { textContent: "Play", id: "play" });
    play.onclick = () => {
      this.playing = !this.playing;
      play.textContent = this.playing ? "Pause" : "Play";
      this.update();
    };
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

  chooser(id, options) {
    const select = add(this.row(id), "select", { id });
    for (const textContent of options) add(select, "option", { textContent });
    if (id === "plane" && options.length === 1) select.parentNode.style.display = "none";
    return select;
  }

  slider(id, column) {
    const row = this.row(column.name);
    const range = { type: "range", min: -1, max: 1, step: "any", value: 0 };
    column.slider = add(row, "input", { id, ...range, disabled: !column.varies });
    column.output = add(row, "output");
  }

  /** Read the controls, and start on the picture that they describe. */
  update() {
    clearTimeout(this.timer);
    const position = ({ slider }) => slider.valueAsNumber;
    for (const column of [...this.inputs, ...this.axes, ...this.modes]) {
      column.output.value = column.text(column.toUser(position(column)));
    }
    const free = this.planes[this.plane.selectedIndex];
    this.axes.forEach(({ slider }, i) => (slider.parentNode.style.display = free.includes(i) ? "none" : ""));
    const steps = this.modes.map((mode) => mode.toUser(position(mode)));
    const h = this.network.at(this.network.coefficients(this.inputs.map(position), steps));
    const x = Float64Array.from(this.axes, position);
    const c = this.field.selectedIndex;
    const sample = (place) => {
      free.forEach((axis, k) => (x[axis] = this.axes[axis].varies ? place[k] : 0));
      return this.fields[c].toUser(h(x)[c]);
    };
    const work = this.refine({ free, c, sample, frame: this.nearestFrame() });
    const resume = () => {
      this.busy = !work.next().done;
      if (this.busy) this.timer = setTimeout(resume);
    };
    this.busy = true;
    this.timer = setTimeout(resume);
  }

  /** Draw ever finer pictures, pausing after each slice of work so that the page stays live. */
  *refine(view) {
    const [rank, cost] = [view.free.length, this.network.cost];
    const [coarsest, finest] = rank === 1 ? [32, 1024] : [8, 256];
    const affordable = (work) => {
      const side = 2 ** Math.floor(Math.log2(work / cost) / rank);
      return Math.min(Math.max(side, coarsest), finest);
    };
    const slice = Math.ceil(SLICE_WORK / cost);
    const centre = (i, side) => (2 * i + 1) / side - 1;
    for (let side = affordable(2 * SLICE_WORK); side <= affordable(PICTURE_WORK); side *= 2) {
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

  /** The frame of 1d data that is nearest to the sliders: in parameters first, then in time. */
  nearestFrame() {
    const distances = this.frames.map(({ inputs }) =>
      this.inputs.reduce((sum, input, i) => {
        const gap = input.varies ? 2 * share(input, inputs[i]) - 1 - input.slider.valueAsNumber : 0;
        return sum + gap ** 2 * (i ? 1e4 : 1);
      }, 0),
    );
    return this.frames[distances.indexOf(Math.min(...distances))];
  }

  draw() {
    if (!this.shown) return;
    const { free, c, side, values, frame } = this.shown;
    const [field, [across, up]] = [this.fields[c], free.map((i) => this.axes[i])];
    const dots = Array.from({ length: frame?.cells.rows ?? 0 }, (_, i) => {
      const row = frame.cells.data.subarray(i * frame.cells.columns);
      return [across.toUser(row[0]), field.toUser(row[1 + c])];
    });
    // Colours saturate beyond the limits, but a curve would vanish, so its scale grows to hold it.
    const [limits, shown] = [this.limits[c], [...values, ...dots.map(([, value]) => value)]];
    const held = this.scaling.selectedIndex ? shown : up ? limits : [...limits, ...shown];
    const finite = held.filter(Number.isFinite);
    const [lower, upper] = [Math.min, Math.max].map((f) => finite.reduce((a, b) => f(a, b), finite[0] ?? 0));
    const range = { name: field.name, lower, upper };
    if (up) this.plot.image(padded(across), padded(up), range, values);
    else this.plot.curve(padded(across), range, values, dots);
    const where = frame?.inputs.map((value, i) => `${this.inputs[i].name} = ${this.inputs[i].text(value)}`);
    this.caption.textContent =
      `The model, evaluated in this page at ${free.map(() => side).join(" × ")} points.` +
      (frame ? ` Dots: the data at ${where.join(", ")}.` : "");
  }

  /** Show the model's value under the pointer. */
  read(place) {
    const { free, c, sample } = this.shown;
    const pairs = free.map((i, k) => [this.axes[i], this.axes[i].toUser(place[k])]);
    pairs.push([this.fields[c], sample(place)]);
    const text = pairs.map(([column, value]) => `${column.name} = ${column.text(value)}`).join(", ");
    this.readout.textContent = place.every((at) => Math.abs(at) <= 1) ? text : "";
  }
}

const viewer = new Viewer(
  document.getElementById("viewer"),
  JSON.parse(document.getElementById("state").textContent),
);
