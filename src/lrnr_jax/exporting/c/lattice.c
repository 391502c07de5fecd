typedef struct {
    size_t nodes[STENCIL];
    double weights[STENCIL];
    int covered, centred;
} Stencil;

/* Where a point lies along one axis: its own cell, the neighbour on its side, and that one's share. */
typedef struct {
    int own, other, inside, centred;
    double share;
} Place;

static Place place_along(const Line *line, double x, double period)
{
    const float *lower = line->lower, *centres = line->centres, *upper = line->upper;
    if (period > 0) x -= period * rint(x / period);
    int own = 0;
    for (int end = line->count; end - own > 1;) {
        const int middle = (own + end) / 2;
        if (x > (float)(upper[middle - 1] + lower[middle]) / 2) own = middle;
        else end = middle;
    }
    const double offset = x - centres[own];
    const int ahead = offset > 0 || (offset == 0 && own < line->count - 1);
    const int next = ahead ? own + 1 : own - 1;
    const int turns = next < 0 ? -1 : next == line->count;
    const int other = next - turns * line->count;
    const double slack = SNAP * (upper[own] - lower[own]) + ROUNDING;
    const double gap = ahead ? lower[other] - upper[own] : upper[other] - lower[own];

    Place place = {own, other, 0, 0, 0};
    place.inside = lower[own] - slack <= x && x <= upper[own] + slack;
    place.centred = fabs(offset) <= slack;
    if (fabs(gap + turns * period) <= slack && (turns == 0 || period > 0)) {
        /* Near its centre a cell gives its own value, and the rest of the way is linear. */
        const double distance = centres[other] + turns * period - centres[own];
        const double margin = fmin(slack / fabs(distance), 0.25);
        place.share = fmin(fmax((offset / distance - margin) / (1 - 2 * margin), 0), 1);
    }
    return place;
}

/* Whether a level has the cell `key`, and which node that is. */
static int find(const Level *level, long long key, size_t *node)
{
    size_t first = level->keys ? 0 : (size_t)key;
    for (size_t end = level->nodes; level->keys && end - first > 1;) {
        const size_t middle = (first + end) / 2;
        if (key >= level->keys[middle]) first = middle;
        else end = middle;
    }
    *node = level->first_node + first;
    return !level->keys || level->keys[first] == key;
}

/* Multilinear weights over the cells that exist. */
static Stencil locate_on(const Level *level, const double *x)
{
    Place places[AXES];
    Stencil stencil = {{0}, {0}, 1, 1};
    double total = 0;
    for (int axis = 0; axis < AXES; axis++) {
        places[axis] = place_along(&level->lines[axis], x[axis], mesh_periods[axis]);
        stencil.covered &= places[axis].inside;
        stencil.centred &= places[axis].centred;
    }
    for (int corner = 0; corner < STENCIL; corner++) {
        long long key = 0;
        double weight = 1;
        for (int axis = 0; axis < AXES; axis++) {
            const Place *place = &places[axis];
            const int across = corner >> axis & 1;
            key = key * level->lines[axis].count + (across ? place->other : place->own);
            weight *= across ? place->share : 1 - place->share;
        }
        const int exists = find(level, key, &stencil.nodes[corner]);
        if (corner == 0) stencil.covered &= exists;
        stencil.weights[corner] = exists ? weight : 0;
        total += stencil.weights[corner];
    }
    for (int corner = 0; corner < STENCIL && total > 0; corner++) stencil.weights[corner] /= total;
    stencil.centred &= stencil.covered;
    return stencil;
}

/* The finest level that has a cell at x. A point at the very centre of a coarser cell means that. */
static Stencil locate(const double *x)
{
    Stencil best = locate_on(levels, x);
    for (const Level *level = levels + 1; level < levels + LEVELS; level++) {
        const Stencil finer = locate_on(level, x);
        if (finer.centred || (finer.covered && !best.centred)) best = finer;
    }
    return best;
}
