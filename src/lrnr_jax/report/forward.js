// The forward pass of lrnr_jax.network, on the arrays that network/packing.py names.
"use strict";

const ACTIVATIONS = {
  tanh: (y) => 1 - 2 / (Math.exp(2 * y) + 1),
  relu: (y) => Math.max(y, 0),
  gelu: (y) => (y / 2) * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (y + 0.044715 * y ** 3))),
  sine: Math.sin,
  linear: (y) => y,
};

/** A row-major matrix from its shape and the bytes of its float32 or int8 entries. */
function decode({ shape: [rows, columns = 1], bytewide, base64 }) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return { rows, columns, data: new (bytewide ? Int8Array : Float32Array)(bytes.buffer) };
}

function transposed({ rows, columns, data }) {
  const flipped = data.map((_, k) => data[(k % rows) * columns + Math.floor(k / rows)]);
  return { rows: columns, columns: rows, data: flipped };
}

/** Write the product of a matrix and `vector` into `out`. */
function multiply({ rows, columns, data }, vector, out = new Float64Array(rows)) {
  for (let i = 0, k = 0; i < rows; i++) {
    let sum = 0;
    for (let j = 0; j < columns; j++) sum += data[k++] * vector[j];
    out[i] = sum;
  }
  return out;
}

/** An LRNR and its hypernetwork, in scaled units. */
class Network {
  constructor({ arrays, activations, hyper_activations, periods = [], radius }) {
    Object.assign(this, { periods, radius });
    this.gains = decode(arrays.gains).data;
    this.modes = transposed(decode(arrays.modes));
    this.dense = hyper_activations.map((name, i) => ({
      matrix: transposed(decode(arrays[`theta${i}`])),
      sigma: ACTIVATIONS[name],
    }));
    this.layers = [...activations, "linear"].map((name, i) => ({
      U: decode(arrays[`U${i}`]),
      Vt: transposed(decode(arrays[`V${i}`])),
      B: decode(arrays[`B${i}`]),
      sigma: ACTIVATIONS[name],
    }));
    // Multiplications for one point; an activation takes about as long as 20 of them.
    this.cost = this.layers.reduce((n, { U, Vt }) => n + U.data.length + Vt.data.length + 20 * U.rows, 0);
  }

  /** s = f(t, μ) + Φη, where `steps` is η. */
  coefficients(inputs, steps) {
    let h = inputs;
    for (const { matrix, sigma } of this.dense) h = multiply(matrix, [...h, 1]).map(sigma);
    return multiply(this.modes, steps).map((change, i) => this.gains[i] * h[i] + change);
  }

  /** The first layer's input: the coordinates, with cos and sin for each that repeats. */
  features(x) {
    if (!this.periods.length) return x;
    return this.periods.flatMap((period, i) => {
      const angle = (2 * Math.PI * x[i]) / period;
      return period ? [this.radius * Math.cos(angle), this.radius * Math.sin(angle)] : [x[i]];
    });
  }

  /** The function x ↦ h(x; s). It reuses the array that it returns. */
  at(s) {
    let start = 0;
    const take = (count) => s.subarray(start, (start += count));
    const layers = this.layers.map((layer) => ({
      ...layer,
      weight: take(layer.U.columns),
      bias: multiply(layer.B, take(layer.B.columns)),
      inner: new Float64Array(layer.U.columns),
      y: new Float64Array(layer.U.rows),
    }));
    return (x) => {
      let z = this.features(x);
      for (const { U, Vt, sigma, weight, bias, inner, y } of layers) {
        multiply(Vt, z, inner);
        for (let j = 0; j < inner.length; j++) inner[j] *= weight[j];
        multiply(U, inner, y);
        for (let i = 0; i < y.length; i++) y[i] = sigma(y[i] + bias[i]);
        z = y;
      }
      return z;
    };
  }
}
