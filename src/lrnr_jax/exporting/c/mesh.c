typedef struct {
    size_t nodes[STENCIL];
    double weights[STENCIL];
    int covered, centred;
} Stencil;

/* The copy of a point that is nearest to the middle of the mesh. */
static void wrap(const double *point, double *x)
{
    for (int axis = 0; axis < AXES; axis++) {
        const double period = mesh_periods[axis];
        x[axis] = point[axis] - (period > 0 ? period * rint(point[axis] / period) : 0);
    }
}
