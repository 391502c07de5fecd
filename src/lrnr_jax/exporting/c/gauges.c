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
#if INTERVALS || PINS
        correction(inputs, index, rows, added);
#endif
        for (int field = 0; field < FIELDS; field++, index++) {
            for (int row = 0; row < rows; row++)
                sum[row] = gains[field] * z[row][field] + added[row][field];
            sum[0] += centres[field] + background[index];
            store(sum, index, results);
        }
    }
}
