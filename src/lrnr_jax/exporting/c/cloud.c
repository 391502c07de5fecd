static double dot(const double *a, const double *b)
{
    double sum = 0;
    for (int axis = 0; axis < AXES; axis++) sum += a[axis] * b[axis];
    return sum;
}

/* The neighbours of a node, itself first, with their offsets from x and the squares of those. */
static void neighbourhood(
    size_t node, const double *x, size_t *nodes, double offsets[][AXES], double *squares)
{
    for (int i = 0; i < STENCIL; i++) {
        nodes[i] = (size_t)neighbours[node * STENCIL + i];
        for (int axis = 0; axis < AXES; axis++)
            offsets[i][axis] = node_points[nodes[i] * AXES + axis] - x[axis];
        squares[i] = dot(offsets[i], offsets[i]);
    }
}

/* Inverse-square weights that fade out just beyond the median neighbour. */
static void nearness(const double *squares, double *weights)
{
    double median = 0, total = 0;
    for (int i = 0; i < STENCIL; i++) {
        int nearer = 0;
        for (int j = 0; j < STENCIL; j++) nearer += squares[j] < squares[i];
        if (nearer <= STENCIL / 2) median = fmax(median, squares[i]);
    }
    for (int i = 0; i < STENCIL; i++) {
        const double relative = squares[i] / (1.01 * median + 1e-18), left = fmax(1 - relative, 0);
        weights[i] = left * left / (relative + TOUCHING * TOUCHING);
        total += weights[i];
    }
    for (int i = 0; i < STENCIL; i++) weights[i] /= total;
}

/* Change the weights to give the value at offset 0 of the weighted least-squares plane. */
static void planar(double offsets[][AXES], double *weights)
{
    double residual[AXES] = {0}, direction[AXES], slope[AXES] = {0}, variance = 1e-18;
    for (int i = 0; i < STENCIL; i++)
        for (int axis = 0; axis < AXES; axis++) residual[axis] += weights[i] * offsets[i][axis];
    for (int i = 0; i < STENCIL; i++) {
        for (int axis = 0; axis < AXES; axis++) offsets[i][axis] -= residual[axis];
        variance += weights[i] * dot(offsets[i], offsets[i]);
    }
    for (int axis = 0; axis < AXES; axis++) {
        direction[axis] = residual[axis] /= sqrt(variance);
        for (int i = 0; i < STENCIL; i++) offsets[i][axis] /= sqrt(variance);
    }
    /* Conjugate gradients solve the system in AXES steps. */
    for (int turn = 0; turn < AXES; turn++) {
        double image[AXES];
        for (int axis = 0; axis < AXES; axis++) image[axis] = RIDGE * direction[axis];
        for (int i = 0; i < STENCIL; i++)
            for (int axis = 0; axis < AXES; axis++)
                image[axis] += weights[i] * dot(offsets[i], direction) * offsets[i][axis];
        const double square = dot(residual, residual);
        const double step = square / (dot(direction, image) + 1e-15);
        for (int axis = 0; axis < AXES; axis++) {
            slope[axis] += step * direction[axis];
            residual[axis] -= step * image[axis];
        }
        const double kept = dot(residual, residual) / (square + 1e-15);
        for (int axis = 0; axis < AXES; axis++) direction[axis] = residual[axis] + kept * direction[axis];
    }
    for (int i = 0; i < STENCIL; i++) weights[i] *= 1 - dot(offsets[i], slope);
}

static Stencil locate(const double *point)
{
    Stencil stencil = {{0}, {0}, 0, 0};
    double x[AXES], offsets[STENCIL][AXES], squares[STENCIL];
    wrap(point, x);
    for (int axis = 0; axis < AXES; axis++) x[axis] = (float)(x[axis] * stretch[axis]);
    /* A tree leads near the point, and steps between neighbours then find the nearest node. */
    int branch = 0;
    while (branch < BRANCHES) {
        double along = 0;
        for (int axis = 0; axis < AXES; axis++) along += directions[branch * AXES + axis] * x[axis];
        branch = 2 * branch + 1 + (along > cuts[branch]);
    }
    size_t nearest = (size_t)leaves[branch - BRANCHES];
    for (int step = 0; step < STEPS; step++) {
        int best = 0;
        neighbourhood(nearest, x, stencil.nodes, offsets, squares);
        for (int i = 1; i < STENCIL; i++)
            if (squares[i] < squares[best]) best = i;
        nearest = stencil.nodes[best];
    }
    neighbourhood(nearest, x, stencil.nodes, offsets, squares);
    nearness(squares, stencil.weights);
    int covered = 0;
    for (int i = 0; i < STENCIL; i++)
        covered |= squares[i] <= reach[stencil.nodes[i]] * reach[stencil.nodes[i]];
    if (squares[0] == 0)
        for (int i = 0; i < STENCIL; i++) stencil.weights[i] = i == 0;
    /* Outside the domain a plane would grow without bound. */
    else if (covered)
        planar(offsets, stencil.weights);
    return stencil;
}
