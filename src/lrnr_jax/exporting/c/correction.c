/* COUNT columns of the correction in time and parameters, from column `first`. */
static void correction(const double *inputs, size_t first, int rows, double out[][COUNT])
{
    memset(out, 0, rows * sizeof *out);
#if INTERVALS
    /* A piecewise polynomial of time, which is constant beyond its ends. */
    int interval = 0;
    for (int end = INTERVALS; end - interval > 1;) {
        const int middle = (interval + end) / 2;
        if (inputs[0] >= knots[middle]) interval = middle;
        else end = middle;
    }
    const double length = knots[interval + 1] - knots[interval];
    double passed = (inputs[0] - knots[interval]) / length;
    /* The first and last time keep their derivative, even if rounding puts them just outside. */
    const int beyond = passed < -END_SLACK / length || passed > 1 + END_SLACK / length;
    const double rate = beyond ? 0 : 1 / (length * input_scales[0]);
    passed = passed < 0 ? 0 : passed > 1 ? 1 : passed;
    for (int power = 0; power < POWERS; power++) {
        const double *piece = pieces + ((size_t)interval * POWERS + power) * COLUMNS + first;
        for (int i = 0; i < COUNT; i++) {
            if (rows > 1) out[1][i] = out[1][i] * passed + out[0][i] * rate;
            out[0][i] = out[0][i] * passed + piece[i];
        }
    }
#endif
#if PINS
    /* Values that hold at each training frame, and fade around it as (1 - r^2)^2. */
    for (size_t pin = 0; pin < PINS; pin++) {
        const double *reach = pin_reach + pin * INPUTS, *values = pin_values + pin * COLUMNS + first;
        double offset[INPUTS], left = 1;
        for (int i = 0; i < INPUTS; i++) {
            offset[i] = (inputs[i] - pin_inputs[pin * INPUTS + i]) / reach[i];
            left -= offset[i] * offset[i];
        }
        for (int row = 0; row < rows && left > 0; row++) {
            const double weight = row == 0
                ? left * left
                : -4 * left * offset[row - 1] / (reach[row - 1] * input_scales[row - 1]);
            for (int i = 0; i < COUNT; i++) out[row][i] += weight * values[i];
        }
    }
#endif
}
