/* The cells along one axis. */
typedef struct {
    int count;
    const float *lower, *centres, *upper;
} Line;

/* A grid, or one level of refinement. `keys` lists the cells that exist, unless all do. */
typedef struct {
    Line lines[AXES];
    size_t first_node, nodes;
    const long long *keys;
} Level;
