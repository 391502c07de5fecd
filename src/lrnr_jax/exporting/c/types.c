#define BLOCK 8

typedef enum { LINEAR, TANH, RELU, GELU, SINE } Activation;

/* Row 0 holds values, row 1 their derivatives by time, and the rest those by each parameter. */
typedef double State[1 + INPUTS][WIDTH];

/* The entries are in strips of BLOCK rows, column by column. Each site has `stride` of them. */
typedef struct {
    int rows, columns;
    size_t stride;
    const double *entries;
} Matrix;

/* A layer of the hypernetwork. The list ends with one that has no entries. */
typedef struct {
    Matrix matrix;
    Activation activation;
} Dense;

/* The coefficients are s1 = H1 h and s2 = H2 h. If H2 has no entries, B acts on h itself. */
typedef struct {
    Matrix U, Vt, H1, B, H2;
    Activation activation;
} Layer;

typedef struct {
    double *values, *by_time, *by_parameters;
} Results;
