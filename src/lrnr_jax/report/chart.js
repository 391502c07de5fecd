// Curves and images on a canvas. An axis is {name, lower, upper} in the user's units.
"use strict";

// Nine colours along Matplotlib's viridis, which is in the public domain.
const VIRIDIS = [
  [68, 1, 84], [71, 45, 123], [59, 82, 139], [44, 114, 142], [33, 145, 140],
  [40, 174, 128], [94, 201, 98], [173, 220, 48], [253, 231, 37],
];

// And for waves about zero: blue, white, red.
const SIGNED = [[33, 82, 150], [110, 170, 210], [247, 247, 247], [235, 140, 105], [160, 25, 40]];
// A range counts as signed if it reaches this share of its size to both sides of zero.
const BOTH_SIDES = 0.1;
const OUTSIDE = "#bfbfbf";

function colour(palette, fraction) {
  const at = Math.min(Math.max(fraction || 0, 0), 1) * (palette.length - 1);
  const i = Math.min(Math.floor(at), palette.length - 2);
  return palette[i].map((low, k) => low + (at - i) * (palette[i + 1][k] - low));
}

/** `value` with the digits that tell it from its neighbours in a range of `span`. */
function formatted(value, span) {
  const digits = 4 + Math.max(Math.floor(Math.log10(Math.abs(value / span))) || 0, 0);
  const rounded = Number(value.toPrecision(Math.min(digits, 15)));
  const plain = rounded === 0 || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e11);
  return plain ? String(rounded) : rounded.toExponential();
}

/** The axis, widened by `padding` of its length each way, and never of length zero. */
function padded({ name, lower, upper }, padding = 0) {
  const extra = upper > lower ? padding * (upper - lower) : 0.05 * Math.abs(upper) || 1;
  return { name, lower: lower - extra, upper: upper + extra };
}

const share = ({ lower, upper }, value) => (value - lower) / (upper - lower);

/** About `count` round numbers along an axis: the share of the way to each, and its label. */
function ticks(axis, count) {
  const span = axis.upper - axis.lower;
  const power = 10 ** Math.floor(Math.log10(span / count));
  const step = power * [1, 2, 5, 10].find((m) => m * power >= (0.999 * span) / count);
  const first = Math.ceil(axis.lower / step - 1e-6);
  const length = Math.floor(axis.upper / step + 1e-6) - first + 1;
  const values = Array.from({ length }, (_, i) => (first + i) * step);
  return values.map((value) => [share(axis, value), formatted(value, span)]);
}

class Chart {
  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
  }

  /** Clear the canvas and draw the axes; an image keeps room for the axis `bar` of its colours. */
  frame(across, up, bar) {
    const { canvas, pen } = this;
    const full = canvas.clientWidth;
    const font = "12px system-ui, sans-serif";
    pen.font = font;
    const widest = (axis) => Math.max(...ticks(axis, 7).map(([, label]) => pen.measureText(label).width));
    const left = Math.max(widest(up), 20) + 12;
    const top = bar ? 42 : 26;
    const bottom = 44;
    let width = Math.max(full - left - (bar ? widest(bar) + 40 : 20), 20);
    let height = Math.min(380, 0.8 * full);
    // An image has equal scales, unless that leaves a sliver.
    const aspect = (across.upper - across.lower) / (up.upper - up.lower);
    if (bar && aspect > 0.2 && aspect < 5) {
      width = Math.min(width, height * aspect);
      height = width / aspect;
    }
    const tall = Math.ceil(top + height + bottom);
    canvas.style.height = `${tall}px`;
    [canvas.width, canvas.height] = [full * devicePixelRatio, tall * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font, textBaseline: "middle" });
    this.box = { left, top, width, height };
    pen.fillStyle = pen.strokeStyle = "#5a6675";
    pen.strokeRect(left, top, width, height);
    this.scale(up, left, -1);
    const room = pen.measureText(formatted(across.upper, across.upper - across.lower)).width;
    for (const [at, label] of ticks(across, Math.max(width / Math.max(room + 30, 60), 2))) {
      pen.fillRect(left + at * width - 0.5, top + height, 1, 4);
      this.label(label, left + at * width, top + height + 14);
    }
    this.label(across.name, left + width / 2, top + height + 33);
  }

  /** A vertical scale at `x`, labelled on its left (`side` -1) or its right (1). */
  scale(axis, x, side) {
    const { pen, box: { top, height } } = this;
    pen.textAlign = side < 0 ? "right" : "left";
    for (const [at, label] of ticks(axis, Math.min(Math.max(height / 40, 2), 7))) {
      pen.fillRect(x, top + (1 - at) * height - 0.5, 4 * side, 1);
      pen.fillText(label, x + 7 * side, top + (1 - at) * height);
    }
    // The colour bar's name stands a line higher, so that the two never meet.
    this.label(axis.name, x, top - (side < 0 ? 13 : 30));
  }

  /** Text centred on `x`, but moved or narrowed so that the canvas holds all of it. */
  label(text, x, y) {
    const { pen, canvas: { clientWidth: full } } = this;
    const half = Math.min(pen.measureText(text).width, full) / 2;
    pen.textAlign = "center";
    pen.fillText(text, Math.min(Math.max(x, half), full - half), y, full);
  }

  /** `values` at the centres of equal cells, and `dots` as [x, value] pairs. */
  curve(across, range, values, dots) {
    const up = padded(range, 0.04);
    this.frame(across, up);
    const { pen, box: { left, top, width, height } } = this;
    const level = (value) => top + (1 - share(up, value)) * height;
    pen.beginPath();
    pen.rect(left, top, width, height);
    pen.clip();
    pen.fillStyle = OUTSIDE;
    const cell = width / values.length;
    values.forEach((value, i) => Number.isNaN(value) && pen.fillRect(left + i * cell, top, cell + 1, height));
    pen.fillStyle = "#d55e00";
    for (const [x, value] of dots) pen.fillRect(left + share(across, x) * width - 1.5, level(value) - 1.5, 3, 3);
    pen.beginPath();
    values.forEach((value, i) => {
      pen[Number.isNaN(values[i - 1]) ? "moveTo" : "lineTo"](left + (i + 0.5) * cell, level(value));
    });
    Object.assign(pen, { strokeStyle: "#0072b2", lineWidth: 1.6, lineJoin: "round" });
    pen.stroke();
  }

  /** `values` on a square grid of cells, row by row from the bottom. */
  image(across, up, range, values) {
    const size = Math.max(-range.lower, range.upper);
    const signed = Math.min(-range.lower, range.upper) > BOTH_SIDES * size;
    const palette = signed ? SIGNED : VIRIDIS;
    const colours = padded(signed ? { ...range, lower: -size, upper: size } : range);
    this.frame(across, up, colours);
    const { pen, box: { left, top, width, height } } = this;
    const side = Math.sqrt(values.length);
    const pixels = new ImageData(side, side);
    values.forEach((value, k) => {
      const at = 4 * ((side - 1 - Math.floor(k / side)) * side + (k % side));
      pixels.data.set(colour(palette, share(colours, value)), at);
      pixels.data[at + 3] = Number.isFinite(value) ? 255 : 0;
    });
    const tile = Object.assign(document.createElement("canvas"), { width: side, height: side });
    tile.getContext("2d").putImageData(pixels, 0, 0);
    this.scale(colours, left + width + 26, 1);
    pen.fillStyle = OUTSIDE;
    pen.fillRect(left, top, width, height);
    pen.drawImage(tile, left, top, width, height);
    pen.fillStyle = pen.createLinearGradient(0, top + height, 0, top);
    palette.forEach((rgb, i) => pen.fillStyle.addColorStop(i / (palette.length - 1), `rgb(${rgb})`));
    pen.fillRect(left + width + 12, top, 14, height);
  }

  /** Where a pointer is, in scaled coordinates; outside the axes, one lies beyond ±1. */
  locate({ offsetX, offsetY }) {
    const { left, top, width, height } = this.box;
    return [(2 * (offsetX - left)) / width - 1, 1 - (2 * (offsetY - top)) / height];
  }
}
