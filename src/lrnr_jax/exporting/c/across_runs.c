/* `count` functions of the parameters, each times every column of a spline in time. */
typedef struct {
    int runs, count, is_gaussian;
    const double *design, *length_scales, *weights, *mean;
} AcrossRuns;

/* `in_time` and `by_run` are work space, for the spline's columns and the functions. */
static void across_runs_at(
    const AcrossRuns *process, const Spline *spline, const double *inputs, int rows,
    Jet *in_time, Jet *by_run, Jet *out)
{
    spline_at(spline, inputs[0], 0, spline->columns, rows, in_time);
    memset(by_run, 0, process->count * sizeof *by_run);
    for (size_t run = 0; run < (size_t)process->runs; run++) {
        double squares = 0, slope;
        Jet kernel = {0};
        for (int i = 1; i < INPUTS; i++) {
            const double length = process->length_scales[i - 1];
            const double offset = (inputs[i] - process->design[run * (INPUTS - 1) + i - 1]) / length;
            squares += offset * offset;
            kernel[i + 1] = 2 * offset / (length * input_scales[i]);
        }
        if (process->is_gaussian) {
            kernel[0] = exp(-squares / 2);
            slope = -kernel[0] / 2;
        } else {
            const double r = sqrt(5 * squares);
            kernel[0] = (1 + r + r * r / 3) * exp(-r);
            slope = -5 * (1 + r) * exp(-r) / 6;
        }
        for (int row = 0; row < rows; row++) {
            const double value = row ? slope * kernel[row] : kernel[0];
            for (int j = 0; j < process->count; j++)
                by_run[j][row] += value * process->weights[run * process->count + j];
        }
    }
    for (int j = 0; j < process->count; j++) {
        const double value = by_run[j][0] + process->mean[j];
        for (int k = 0; k < spline->columns; k++, out++)
            for (int row = 0; row < rows; row++)
                (*out)[row] = value * in_time[k][row] + (row ? by_run[j][row] * in_time[k][0] : 0);
    }
}
