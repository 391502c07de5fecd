static void evaluate(double time, const double *parameters, const Results *results)
{
    const int rows = rows_for(results);
    double inputs[INPUTS], added[1 + INPUTS][FIELDS] = {{0}}, sum[1 + INPUTS] = {0};
    State h, z;
    size_t index = 0;
    scale_inputs(time, parameters, inputs);
    hypernetwork(inputs, rows, h);
    for (int point = 0; point < SITES * POINTS_A_SITE; point++) {
        network(point / POINTS_A_SITE, gauge_features + (size_t)point * FEATURES, rows, h, z);
        /* One network may give the fields of several gauges. */
        for (int output = 0; output < OUTPUTS; output++, index++) {
            const int field = output % FIELDS;
#if INTERVALS || PINS
            if (field == 0) correction(inputs, index, rows, added);
#endif
            for (int row = 0; row < rows; row++)
                sum[row] = gains[field] * z[row][output] + added[row][field];
            sum[0] += centres[field] + background[index];
            store(sum, index, results);
        }
    }
}
