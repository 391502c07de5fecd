#define CORNERS (AXES + 1)

/* The barycentric coordinates of x in a simplex, and the least of them. */
static double barycentric(size_t simplex, const double *x, double *within)
{
    const double *chart = charts + simplex * CORNERS * AXES;
    double least = HUGE_VAL;
    within[0] = 1;
    for (int corner = 1; corner < CORNERS; corner++) {
        within[corner] = 0;
        for (int axis = 0; axis < AXES; axis++)
            within[corner] += chart[corner * AXES + axis] * (x[axis] - chart[axis]);
        within[0] -= within[corner];
        least = fmin(least, within[corner]);
    }
    return fmin(least, within[0]);
}

/* A tree leads to a list of all the simplices that can reach x; see geometry/simplices.py. */
static size_t search(const double *x)
{
    int branch = 0;
    while (branch < BRANCHES) {
        double along = 0;
        for (int axis = 0; axis < AXES; axis++) along += directions[branch * AXES + axis] * x[axis];
        branch = 2 * branch + 1 + (along > cuts[branch]);
    }
    const int *entry = members + starts[branch - BRANCHES];
    const int *end = members + starts[branch - BRANCHES + 1];
    size_t best = (size_t)*entry;
    for (double best_score = -HUGE_VAL; entry < end && best_score <= SNAP; entry++) {
        double within[CORNERS], most = 0;
        double score = barycentric((size_t)*entry, x, within);
        for (int corner = 0; corner < CORNERS; corner++) most = fmax(most, within[corner]);
        /* A simplex with the point as a corner beats one where it hangs on an edge. */
        score += score > -SNAP && most > 1 - SNAP;
        if (score > best_score) best_score = score, best = (size_t)*entry;
    }
    return best;
}

/* The weights of the quadratic element. A point outside takes a nearby boundary value. */
static Stencil locate(const double *point)
{
    Stencil stencil = {{0}, {0}, 0, 0};
    double x[AXES], within[CORNERS], steepest = 0, closest = HUGE_VAL, total = 0;
    wrap(point, x);
    const size_t simplex = search(x);
    for (int i = 0; i < STENCIL; i++) stencil.nodes[i] = (size_t)stencils[simplex * STENCIL + i];
    for (int i = AXES; i < CORNERS * AXES; i++) steepest += fabs(charts[simplex * CORNERS * AXES + i]);
    stencil.covered = barycentric(simplex, x, within) >= -MARGIN - fmin(ROUNDING * steepest, REACH);

    int nearest = 0;
    for (int corner = 0; corner < CORNERS; corner++) {
        double apart = 0;
        for (int axis = 0; axis < AXES; axis++)
            apart = fmax(apart, fabs(positions[stencil.nodes[corner] * AXES + axis] - x[axis]));
        if (apart < closest) closest = apart, nearest = corner;
    }
    for (int corner = 0; corner < CORNERS; corner++) {
        if (!stencil.covered) within[corner] = fmax(within[corner], 0);
        else if (closest <= ROUNDING) within[corner] = corner == nearest;
        total += within[corner];
    }
    for (int corner = 0; corner < CORNERS; corner++) within[corner] /= total;
    for (int one = 0, edge = CORNERS; one < CORNERS; one++) {
        stencil.weights[one] = within[one] * (2 * within[one] - 1);
        for (int other = one + 1; other < CORNERS; other++)
            stencil.weights[edge++] = 4 * within[one] * within[other];
    }
    return stencil;
}
