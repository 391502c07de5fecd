/* out = M in, or out += M in, with the matrix of one site. */
static void multiply(const Matrix *matrix, int site, int rows, State in, State out, int add)
{
    for (int row = 0; row < rows; row++) {
        const double *entry = matrix->entries + (size_t)site * matrix->stride;
        for (int first = 0; first < matrix->rows; first += BLOCK) {
            /* Separate sums stay in vector registers, even at -O2. */
            double sum[BLOCK] = {0};
            for (int column = 0; column < matrix->columns; column++, entry += BLOCK) {
                const double x = in[row][column];
                sum[0] += entry[0] * x;
                sum[1] += entry[1] * x;
                sum[2] += entry[2] * x;
                sum[3] += entry[3] * x;
                sum[4] += entry[4] * x;
                sum[5] += entry[5] * x;
                sum[6] += entry[6] * x;
                sum[7] += entry[7] * x;
            }
            double *target = &out[row][first];
            if (add)
                for (int i = 0; i < BLOCK; i++) target[i] += sum[i];
            else
                for (int i = 0; i < BLOCK; i++) target[i] = sum[i];
        }
    }
}

/* The rational function that the model takes for tanh. It is within 2e-8, and vectorises. */
static void tanh_block(double *y)
{
    const double *p = tanh_above, *q = tanh_below;
    for (int i = 0; i < BLOCK; i++) y[i] = y[i] > 9 ? 9 : y[i];
    for (int i = 0; i < BLOCK; i++) y[i] = y[i] < -9 ? -9 : y[i];
    for (int i = 0; i < BLOCK; i++) {
        const double s = y[i] * y[i];
        y[i] *= ((((p[4] * s + p[3]) * s + p[2]) * s + p[1]) * s + p[0])
            / ((((q[4] * s + q[3]) * s + q[2]) * s + q[1]) * s + q[0]);
    }
}

static void gelu_block(double *y, double *slope)
{
    const double root = 0.7978845608028654, cubic = 0.044715; /* root is sqrt(2 / pi) */
    double t[BLOCK];
    for (int i = 0; i < BLOCK; i++) t[i] = root * y[i] * (1 + cubic * y[i] * y[i]);
    tanh_block(t);
    for (int i = 0; i < BLOCK; i++) {
        const double inner_slope = root * (1 + 3 * cubic * y[i] * y[i]);
        slope[i] = (1 + t[i] + y[i] * (1 - t[i] * t[i]) * inner_slope) / 2;
        y[i] *= (1 + t[i]) / 2;
    }
}

static void activate(Activation activation, int size, int rows, State state)
{
    for (int first = 0; first < size; first += BLOCK) {
        double *y = &state[0][first], slope[BLOCK];
        switch (activation) {
        case TANH:
            tanh_block(y);
            for (int i = 0; i < BLOCK; i++) slope[i] = 1 - y[i] * y[i];
            break;
        case RELU:
            for (int i = 0; i < BLOCK; i++) slope[i] = y[i] > 0;
            for (int i = 0; i < BLOCK; i++) y[i] *= slope[i];
            break;
        case GELU:
            gelu_block(y, slope);
            break;
#if HAS_SINE
        case SINE:
            for (int i = 0; i < BLOCK; i++) slope[i] = rows > 1 ? cos(y[i]) : 0;
            for (int i = 0; i < BLOCK; i++) y[i] = sin(y[i]);
            break;
#endif
        default:
            return;
        }
        for (int row = 1; row < rows; row++)
            for (int i = 0; i < BLOCK; i++) state[row][first + i] *= slope[i];
    }
}

/* Time and parameters, scaled to [-1, 1]. */
static void scale_inputs(double time, const double *parameters, double *inputs)
{
    for (int i = 0; i < INPUTS; i++) {
        double value = i ? parameters[i - 1] : time;
#if HAS_LOG_INPUTS
        if (log_inputs[i]) value = log(value);
#endif
        inputs[i] = (value - input_centres[i]) / input_scales[i];
    }
}

/* The hypernetwork's last hidden state h, followed by a 1 for the biases. */
static void hypernetwork(const double *inputs, int rows, State h)
{
    State next;
    int size = INPUTS;
    for (int i = 0; i < INPUTS; i++) {
        h[0][i] = inputs[i];
        for (int row = 1; row < rows; row++) h[row][i] = row == i + 1 ? 1 / input_scales[i] : 0;
    }
#if AMPLITUDES
    /* The POD amplitudes are cubics on equal intervals of time, and constant beyond the ends. */
    const int intervals = sizeof pod_pieces / sizeof(double) / (4 * AMPLITUDES);
    const double place = (fmax(-1, fmin(inputs[0], 1)) + 1) / 2 * intervals;
    const int interval = place < intervals ? (int)place : intervals - 1;
    const double f = place - interval;
    const double rate = (float)fabs(inputs[0]) > 1 ? 0 : intervals / (2 * input_scales[0]);
    for (int k = 0; k < AMPLITUDES; k++, size++) {
        const double *piece = pod_pieces + interval * 4 * AMPLITUDES + k;
        const double a = piece[0], b = piece[AMPLITUDES], c = piece[2 * AMPLITUDES];
        h[0][size] = ((a * f + b) * f + c) * f + piece[3 * AMPLITUDES];
        if (rows > 1) h[1][size] = ((3 * a * f + 2 * b) * f + c) * rate;
    }
#endif
    for (const Dense *dense = trunk;; dense++) {
        for (int row = 0; row < rows; row++) h[row][size] = row == 0;
        if (!dense->matrix.entries) return;
        size = dense->matrix.rows;
        multiply(&dense->matrix, 0, rows, h, next, 0);
        activate(dense->activation, size, rows, next);
        for (int row = 0; row < rows; row++) memcpy(h[row], next[row], size * sizeof(double));
    }
}

/* The LRNR of one site at one point: z = activation(U diag(s1) V^T z + B s2), layer by layer. */
static void network(int site, const double *features, int rows, State h, State z)
{
    State s, inner;
    for (int row = 0; row < rows; row++)
        for (int i = 0; i < FEATURES; i++) z[row][i] = row ? 0 : features[i];
    for (const Layer *layer = layers; layer < layers + LAYERS; layer++) {
        const int rank = layer->H1.rows;
        multiply(&layer->Vt, site, rows, z, inner, 0);
        multiply(&layer->H1, 0, rows, h, s, 0);
        activate(HEAD, rank, rows, s);
        for (int row = 1; row < rows; row++)
            for (int i = 0; i < rank; i++)
                inner[row][i] = inner[row][i] * s[0][i] + inner[0][i] * s[row][i];
        for (int i = 0; i < rank; i++) inner[0][i] *= s[0][i];

        if (layer->H2.entries) {
            multiply(&layer->H2, 0, rows, h, s, 0);
            activate(HEAD, layer->H2.rows, rows, s);
        }
        multiply(&layer->B, site, rows, layer->H2.entries ? s : h, z, 0);
        if (rank) multiply(&layer->U, site, rows, inner, z, 1);
        activate(layer->activation, layer->B.rows, rows, z);
    }
}

/* Store field `index` of the results. `sum` has its value and then its derivatives. */
static void store(const double *sum, size_t index, const Results *results)
{
    const int floored = nonnegative[index % FIELDS] && sum[0] < 0;
    if (results->values) results->values[index] = floored ? 0 : sum[0];
    if (results->by_time) results->by_time[index] = floored ? 0 : sum[1];
    if (results->by_parameters)
        for (int i = 1; i < INPUTS; i++)
            results->by_parameters[index * (INPUTS - 1) + i - 1] = floored ? 0 : sum[i + 1];
}

/* The number of rows of a State that these results need. */
static int rows_for(const Results *results)
{
    return results->by_parameters ? 1 + INPUTS : results->by_time ? 2 : 1;
}
