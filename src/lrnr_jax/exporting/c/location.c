/* A value, its derivative by time, and those by each parameter. Only `rows` of them are used. */
typedef double Jet[1 + INPUTS];

#if !HAS_MESH
/* At gauges, a table has one row per gauge. */
#define STENCIL 1
typedef struct {
    size_t nodes[STENCIL];
    double weights[STENCIL];
} Stencil;
#endif

/* A scaled point, and the rows of a table that give the value there. */
typedef struct {
    const double *x;
    Stencil stencil;
} Location;
