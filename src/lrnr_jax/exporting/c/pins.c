/* Values that hold at each training frame, and fade around it as (1 - r^2)^2. */
typedef struct {
    int count, columns;
    const double *inputs, *reach, *values;
} Pins;

static void pins_at(const Pins *pins, const double *inputs, int rows, Jet *out)
{
    memset(out, 0, pins->columns * sizeof *out);
    for (size_t pin = 0; pin < (size_t)pins->count; pin++) {
        const double *reach = pins->reach + pin * INPUTS;
        const double *values = pins->values + pin * pins->columns;
        double offset[INPUTS], left = 1;
        for (int i = 0; i < INPUTS; i++) {
            offset[i] = (inputs[i] - pins->inputs[pin * INPUTS + i]) / reach[i];
            left -= offset[i] * offset[i];
        }
        for (int row = 0; row < rows && left > 0; row++) {
            const double weight = row == 0
                ? left * left
                : -4 * left * offset[row - 1] / (reach[row - 1] * input_scales[row - 1]);
            for (int i = 0; i < pins->columns; i++) out[i][row] += weight * values[i];
        }
    }
}
