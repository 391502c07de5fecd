/* A piecewise polynomial of time, which is constant beyond its ends. */
typedef struct {
    int intervals, powers, columns;
    const double *knots, *pieces;
} Spline;

/* `count` of its columns, from column `first`. */
static void spline_at(const Spline *spline, double time, size_t first, int count, int rows, Jet *out)
{
    const double *knots = spline->knots;
    int interval = 0;
    for (int end = spline->intervals; end - interval > 1;) {
        const int middle = (interval + end) / 2;
        if (time >= knots[middle]) interval = middle;
        else end = middle;
    }
    const double length = knots[interval + 1] - knots[interval];
    double passed = (time - knots[interval]) / length;
    /* The first and last time keep their derivative, even if rounding puts them just outside. */
    const int beyond = passed < -END_SLACK / length || passed > 1 + END_SLACK / length;
    const double rate = beyond ? 0 : 1 / (length * input_scales[0]);
    passed = passed < 0 ? 0 : passed > 1 ? 1 : passed;
    memset(out, 0, count * sizeof *out);
    for (int power = 0; power < spline->powers; power++) {
        const size_t row = (size_t)interval * spline->powers + power;
        const double *piece = spline->pieces + row * spline->columns + first;
        for (int i = 0; i < count; i++) {
            if (rows > 1) out[i][1] = out[i][1] * passed + out[i][0] * rate;
            out[i][0] = out[i][0] * passed + piece[i];
        }
    }
}
