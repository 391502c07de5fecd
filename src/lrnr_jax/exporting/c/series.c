/* A spline with a column for each gauge and each of `width` fields. */
static void add_series(
    const Spline *spline, int width, const int *fields,
    double time, int rows, const Location *where, Jet *sums)
{
    Jet values[FIELDS];
    spline_at(spline, time, where->stencil.nodes[0] * width, width, rows, values);
    for (int column = 0; column < width; column++)
        for (int row = 0; row < rows; row++) sums[fields[column]][row] += values[column][row];
}
