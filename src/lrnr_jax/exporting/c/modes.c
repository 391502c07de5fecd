/* `count` modes of `width` fields. The table is [rows][count][width]. */
typedef struct {
    int count, width;
    const int *fields;
    const float *modes;
} Modes;

static void add_modes(const Modes *term, Jet *amplitudes, int rows, const Location *where, Jet *sums)
{
    for (int i = 0; i < STENCIL; i++) {
        const double weight = where->stencil.weights[i];
        const float *mode = term->modes + where->stencil.nodes[i] * term->count * term->width;
        for (int k = 0; k < term->count && weight != 0; k++)
            for (int column = 0; column < term->width; column++, mode++)
                for (int row = 0; row < rows; row++)
                    sums[term->fields[column]][row] += weight * *mode * amplitudes[k][row];
    }
}
