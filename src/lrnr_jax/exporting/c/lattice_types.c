/* Half of a cell along one axis, with the neighbour on its side; see geometry/lattice.py. */
typedef struct {
    int own, other;
    double centre, least, most, slack, distance, width, other_width;
} Half;

typedef struct {
    int count;
    const double *ends;
    const Half *halves;
} Line;

/* A grid, or one level of refinement. `keys` lists the cells that exist, unless all do. */
typedef struct {
    Line lines[AXES];
    size_t first_node, nodes, first_extra, edge_count;
    const int *keys, *edge_numbers;
} Level;
