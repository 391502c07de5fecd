static void evaluate(double time, const double *parameters, const Results *results)
{
    const int rows = rows_for(results);
    double inputs[INPUTS];
    Jet coefficients[COEFFICIENTS];
    State h, z;
    scale_inputs(time, parameters, inputs);
    hypernetwork(inputs, rows, h);
    find_coefficients(inputs, rows, coefficients);
    for (size_t point = 0; point < SITES * POINTS_PER_SITE; point++) {
        const Location where = {NULL, {{point}, {1}}};
        network(point / POINTS_PER_SITE, gauge_features + point * FEATURES, rows, h, z);
        sum_at(inputs, coefficients, &where, z, point, results);
    }
}
