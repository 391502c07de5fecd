#define CORNERS (1 << AXES)

static const Half *half_at(const Line *line, double x)
{
    int first = 0;
    for (int end = 2 * line->count; end - first > 1;) {
        const int middle = (first + end) / 2;
        if (x > line->ends[middle - 1]) first = middle;
        else end = middle;
    }
    return line->halves + first;
}

/* Whether a level has the cell `key`, and which of its nodes that is. */
static int find(const Level *level, long long key, size_t *node)
{
    *node = level->keys ? 0 : (size_t)key;
    for (size_t end = level->nodes; level->keys && end - *node > 1;) {
        const size_t middle = (*node + end) / 2;
        if (key >= level->keys[middle]) *node = middle;
        else end = middle;
    }
    return !level->keys || level->keys[*node] == key;
}

/* The offset to interpolate at. Near its centre a cell gives its own value. */
static double snapped(const Half *half, double offset)
{
#if CUBIC
    offset = fmin(fmax(offset, half->least), half->most);
    return copysign(fmin(fmax(2 * (fabs(offset) - half->slack), 0), fabs(offset)), offset);
#else
    if (half->distance == 0) return 0;
    const double margin = fmin(half->slack / fabs(half->distance), 0.25);
    return half->distance * fmin(fmax((offset / half->distance - margin) / (1 - 2 * margin), 0), 1);
#endif
}

/* Multilinear weights over the cells that exist, and then those of the spline's derivatives. */
static Stencil locate_on(const Level *level, const double *x)
{
    const Half *halves[AXES];
    double offsets[AXES], linear[CORNERS], total = 0;
    size_t nodes[CORNERS];
    int exists[CORNERS];
    Stencil stencil = {{0}, {0}, 1, 1};
    for (int axis = 0; axis < AXES; axis++) {
        const Half *half = halves[axis] = half_at(&level->lines[axis], x[axis]);
        const double offset = x[axis] - half->centre;
        stencil.covered &= half->least <= offset && offset <= half->most;
        stencil.centred &= fabs(offset) <= half->slack;
        offsets[axis] = snapped(half, offset);
    }
    for (int corner = 0; corner < CORNERS; corner++) {
        long long key = 0;
        double weight = 1;
        for (int axis = 0; axis < AXES; axis++) {
            const Half *half = halves[axis];
            const int across = corner >> axis & 1;
            const double fraction = half->distance != 0 ? offsets[axis] / half->distance : 0;
            key = key * level->lines[axis].count + (across ? half->other : half->own);
            weight *= across ? fraction : 1 - fraction;
        }
        exists[corner] = find(level, key, &nodes[corner]);
        total += linear[corner] = exists[corner] ? weight : 0;
    }
    for (int corner = 0; corner < CORNERS; corner++) {
        stencil.nodes[corner] = level->first_node + nodes[corner];
        stencil.weights[corner] = linear[corner] /= total > 0 ? total : 1;
    }
#if CUBIC
    for (int axis = 0; axis < AXES; axis++)
        for (int corner = 0; corner < CORNERS; corner++) {
            if (linear[corner] == 0) continue;
            const Half *half = halves[axis];
            const int across = corner >> axis & 1, partner = corner ^ 1 << axis;
            const int paired = half->distance != 0 && exists[partner];
            const double width = across ? half->other_width : half->width;
            const double to_point = (offsets[axis] - across * half->distance) / width;
            const double to_partner = (across ? -half->distance : half->distance) / width;
            const double step = linear[corner] * to_point;
            size_t *rows = stencil.nodes + (1 + axis) * CORNERS;
            double *weights = stencil.weights + (1 + axis) * CORNERS;
            rows[corner] = level->first_extra + axis * level->nodes + nodes[corner];
            weights[corner] = step * (paired ? (to_point - 2 * to_partner) / 6 : to_point / 2);
            stencil.weights[corner] -= weights[corner];
            if (paired) continue;
            /* A lone corner's slope takes the column that its partner does not need. */
            rows[partner] = level->first_extra + AXES * level->nodes + axis * level->edge_count
                + (size_t)level->edge_numbers[nodes[corner]];
            weights[partner] = step;
            stencil.weights[corner] -= step;
        }
#endif
    stencil.covered &= exists[0];
    stencil.centred &= stencil.covered;
    return stencil;
}

/* The finest level that has a cell there. A point at the very centre of a coarser cell means that. */
static Stencil locate(const double *point)
{
    double x[AXES];
    wrap(point, x);
    Stencil best = locate_on(levels, x);
    for (const Level *level = levels + 1; level < levels + LEVELS; level++) {
        const Stencil finer = locate_on(level, x);
        if (finer.centred || (finer.covered && !best.centred)) best = finer;
    }
    return best;
}
