// What a model holds on its mesh, as report/viewer.py samples it: domain, background, correction.
"use strict";

class Raster {
  constructor({ side, covered, background, modes, steps, share, times, amplitudes }) {
    Object.assign(this, { side, steps, share });
    this.covered = decode(covered).data;
    this.background = background && decode(background);
    this.modes = modes && decode(modes);
    this.times = times && decode(times).data;
    this.amplitudes = amplitudes && decode(amplitudes);
    // A background or a correction is known at the cells' centres only, so pictures keep to those.
    this.coarse = Boolean(background || modes);
  }

  /** The cell that holds the scaled point `x`, which is moved to its centre if that is needed. */
  locate(x) {
    const { side } = this;
    let cell = 0;
    for (let i = x.length - 1; i >= 0; i--) {
      const index = Math.min(Math.max(Math.floor(((x[i] + 1) / 2) * side), 0), side - 1);
      if (this.coarse) x[i] = (2 * index + 1) / side - 1;
      cell = cell * side + index;
    }
    return cell;
  }

  still(cell, field) {
    return this.background ? this.background.data[cell * this.background.columns + field] : 0;
  }

  /** The function cell ↦ Σ aₖ(t) φₖ of one field, at a scaled time. */
  correction(time, field) {
    if (!this.modes) return () => 0;
    const { times, amplitudes: { data: table, columns: count }, modes } = this;
    const after = times.findIndex((t) => t >= time);
    const row = after < 0 ? times.length - 1 : after;
    const before = Math.max(row - 1, 0);
    const passed = Math.min((time - times[before]) / (times[row] - times[before]), 1);
    const share = Number.isFinite(passed) ? passed : 0;
    const weights = this.steps[field].map(
      (step, k) => step * ((1 - share) * table[before * count + k] + share * table[row * count + k]),
    );
    return (cell) => {
      const start = (field * this.covered.length + cell) * count;
      let sum = 0;
      for (let k = 0; k < count; k++) sum += weights[k] * modes.data[start + k];
      return sum;
    };
  }
}
