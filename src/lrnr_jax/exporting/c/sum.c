/* The fields at one point, from the network's output z and the terms. */
static void sum_at(
    const double *inputs, Jet *coefficients, const Location *where,
    State z, size_t point, const Results *results)
{
    const int rows = rows_for(results);
    Jet sums[FIELDS] = {{0}};
    add_terms(inputs, rows, coefficients, where, sums);
    for (int field = 0; field < FIELDS; field++) {
        double *sum = sums[field];
        for (int row = 0; row < rows; row++) sum[row] += gains[field] * z[row][field];
        sum[0] += centres[field];
#if HAS_BACKGROUND
        /* Where no node is near, the weights are 0 and the mean stands in. */
        const Stencil *stencil = &where->stencil;
        const double mean = mean_background[field];
        sum[0] += mean;
        for (int i = 0; i < STENCIL; i++)
            sum[0] += stencil->weights[i] * (background[stencil->nodes[i] * FIELDS + field] - mean);
#endif
#if HAS_LOG_FIELDS
        if (log_fields[field]) {
            sum[0] = exp(sum[0]);
            for (int row = 1; row < rows; row++) sum[row] *= sum[0];
        }
#endif
#if HAS_LOG_INPUTS
        /* So far the derivatives are by the logarithm of such a parameter. */
        for (int i = 1; i + 1 < rows; i++)
            if (log_inputs[i]) sum[i + 1] /= exp(input_centres[i] + input_scales[i] * inputs[i]);
#endif
        store(sum, point * FIELDS + field, results);
    }
}
