/* A point in scaled coordinates, and the first layer's input there. */
static void scale_point(const double *point, double *x, double *features)
{
    for (int axis = 0; axis < AXES; axis++) {
        double offset = point[axis] - axis_centres[axis];
#if IS_PERIODIC
        if (wraps[axis] > 0) offset -= wraps[axis] * rint(offset / wraps[axis]);
#endif
        x[axis] = offset / axis_scales[axis];
#if IS_PERIODIC
        if (frequencies[axis] > 0) {
            *features++ = RADIUS * cos(frequencies[axis] * x[axis]);
            *features++ = RADIUS * sin(frequencies[axis] * x[axis]);
            continue;
        }
#endif
        *features++ = x[axis];
    }
}

static void evaluate(
    double time, const double *parameters, int count, const double *points, const Results *results)
{
    const int rows = rows_for(results);
    double inputs[INPUTS], x[AXES], features[FEATURES];
    Jet coefficients[COEFFICIENTS];
    Location where = {0};
    State h, z;
    scale_inputs(time, parameters, inputs);
    hypernetwork(inputs, rows, h);
    find_coefficients(inputs, rows, coefficients);
    for (int point = 0; point < count; point++) {
        scale_point(points + (size_t)point * AXES, x, features);
        network(0, features, rows, h, z);
#if HAS_MESH
        /* The mesh is held in single precision, so a point must be rounded to meet its node. */
        for (int axis = 0; axis < AXES; axis++) x[axis] = (float)x[axis];
        where.stencil = locate(x);
#endif
        where.x = x;
        sum_at(inputs, coefficients, &where, z, point, results);
    }
}
