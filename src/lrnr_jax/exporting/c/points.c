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
    double inputs[INPUTS], x[AXES], features[FEATURES], sum[1 + INPUTS] = {0};
    State h, z;
    scale_inputs(time, parameters, inputs);
    hypernetwork(inputs, rows, h);
#if INTERVALS || PINS
    double amplitudes[1 + INPUTS][COUNT];
    correction(inputs, 0, rows, amplitudes);
#endif
    for (int point = 0; point < count; point++) {
        scale_point(points + (size_t)point * AXES, x, features);
        network(0, features, rows, h, z);
#if STENCIL
        /* The mesh is held in single precision, so a point must be rounded to meet its node. */
        for (int axis = 0; axis < AXES; axis++) x[axis] = (float)x[axis];
        const Stencil stencil = locate(x);
#endif
        for (int field = 0; field < FIELDS; field++) {
            for (int row = 0; row < rows; row++) sum[row] = gains[field] * z[row][field];
            sum[0] += centres[field];
#if INTERVALS || PINS
            for (int i = 0; i < STENCIL; i++) {
                const float *mode = modes + stencil.nodes[i] * COUNT * FIELDS + field;
                for (int k = 0; k < COUNT && stencil.weights[i] != 0; k++, mode += FIELDS)
                    for (int row = 0; row < rows; row++)
                        sum[row] += stencil.weights[i] * *mode * amplitudes[row][k];
            }
#endif
#if HAS_BACKGROUND
            /* Where no node is near, the weights are 0 and the mean stands in. */
            const double mean = mean_background[field];
            sum[0] += mean;
            for (int i = 0; i < STENCIL; i++)
                sum[0] += stencil.weights[i] * (background[stencil.nodes[i] * FIELDS + field] - mean);
#endif
            store(sum, (size_t)point * FIELDS + field, results);
        }
    }
}
