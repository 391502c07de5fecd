/* Frames that are interpolated along a velocity; see model/flow.py. */
typedef struct {
    int count, rows, window, width;
    const int *fields, *shape;
    const double *times, *box;
    const float *frames, *guide;
} Flow;

/* The velocity, and then each field's weight of the moving interpolant, from one interval's even grid. */
static void guide_at(const Flow *term, int interval, const double *x, double *guide)
{
    const int size = AXES + term->width;
    memset(guide, 0, size * sizeof *guide);
    for (int corner = 0; corner < 1 << AXES; corner++) {
        size_t index = interval;
        double weight = 1;
        for (int axis = 0; axis < AXES; axis++) {
            const int last = term->shape[axis] - 1, across = corner >> axis & 1;
            const double lower = term->box[axis], upper = term->box[AXES + axis];
            const double place = fmin(fmax((x[axis] - lower) / (upper - lower), 0), 1) * last;
            const int cell = place < last ? (int)place : last - 1;
            weight *= across ? place - cell : 1 - (place - cell);
            index = index * term->shape[axis] + cell + across;
        }
        for (int i = 0; i < size; i++) guide[i] += weight * term->guide[index * size + i];
    }
}

/* Adds `factor` times the term, from the window that starts at frame `first`, to one row. */
static void add_window(
    const Flow *term, int first, double time, const double *guide, const Location *where,
    double factor, int row, Jet *sums)
{
    for (int k = first; k < first + term->window; k++) {
        double weight = factor, source[AXES];
        for (int j = first; j < first + term->window; j++)
            if (j != k) weight *= (time - term->times[j]) / (term->times[k] - term->times[j]);
        for (int axis = 0; axis < AXES; axis++)
            source[axis] = where->x[axis] - (time - term->times[k]) * guide[axis];
        const Stencil stencils[] = {locate(source), where->stencil};
        for (int kind = 0; kind < 2; kind++)
            for (int i = 0; i < STENCIL; i++) {
                const size_t entry = (size_t)k * term->rows + stencils[kind].nodes[i];
                const float *values = term->frames + entry * term->width;
                const double own = weight * stencils[kind].weights[i];
                for (int column = 0; column < term->width; column++) {
                    const double blend = kind ? 1 - guide[AXES + column] : guide[AXES + column];
                    sums[term->fields[column]][row] += own * blend * values[column];
                }
            }
    }
}

static void add_flow(const Flow *term, double time, int rows, const Location *where, Jet *sums)
{
    const double *times = term->times, start = times[0], end = times[term->count - 1];
    const int beyond = time < start - END_SLACK || time > end + END_SLACK;
    double guide[AXES + FIELDS];
    int interval = 0;
    time = fmin(fmax(time, start), end);
    for (int stop = term->count - 1; stop - interval > 1;) {
        const int middle = (interval + stop) / 2;
        if (time >= times[middle]) interval = middle;
        else stop = middle;
    }
    int first = interval > 0 ? interval - 1 : 0;
    if (first > term->count - term->window) first = term->count - term->window;
    guide_at(term, interval, where->x, guide);
    add_window(term, first, time, guide, where, 1, 0, sums);
    /* The derivative by time is a central difference. */
    const double step = FLOW_STEP * (times[interval + 1] - times[interval]);
    for (int side = -1; side <= 1 && rows > 1 && !beyond; side += 2) {
        const double factor = side / (2 * step * input_scales[0]);
        add_window(term, first, time + side * step, guide, where, factor, 1, sums);
    }
}
