/* A sparse grid, as a trie of one-dimensional basis functions in preorder. A path from the root
   spells a product of them. */
typedef struct {
    const Side *box;
    int n_nodes, n_outputs, n_columns;
    const int *nodes; /* function, depth, and the next node that can matter outside its support */
    const int *kinds; /* by function: axis and degree */
    const double *shapes; /* by function: support, knot, and 1 / (root - knot) for each root */
    const double *weights;
} Grid;

static void run_grid(const void *data, const double *x, double *y, double *g)
{
    const Grid *grid = (const Grid *)data;
    const int m = grid->n_outputs;
    double unit[N_INPUTS], half[N_INPUTS], products[MAX_DEPTH + 1];
    double partials[MAX_DEPTH + 1][MAX_DEPTH + 1]; /* of a product, by each of its factors */
    int axes[MAX_DEPTH + 1];
    for (int i = 0; i < N_INPUTS; i++) {
        const Side *side = grid->box + i;
        double offset = clip(x[i], side->low, side->high) - side->centre;
        half[i] = offset < 0 ? side->centre - side->low : side->high - side->centre;
        unit[i] = offset != 0 ? offset / half[i] : 0;
    }
    fill(y, m, 0);
    if (g) fill(g, m * N_INPUTS, 0);
    products[0] = 1;
    for (int node = 1; node < grid->n_nodes;) {
        const int function = grid->nodes[3 * node], depth = grid->nodes[3 * node + 1];
        const int axis = grid->kinds[2 * function], degree = grid->kinds[2 * function + 1];
        const double *shape = grid->shapes + function * grid->n_columns;
        const double *weights = grid->weights + node * m;
        double offset = unit[axis] - shape[2], value = 1, slope = 0;
        if (unit[axis] < shape[0] || unit[axis] >= shape[1]) {
            node = grid->nodes[3 * node + 2];
            continue;
        }
        if (degree == 1) {
            value += fabs(offset) * shape[3];
            slope = offset < 0 || shape[2] == 1 ? -shape[3] : shape[3];
        } else {
            for (int k = 0; k < degree; k++) {
                double term = 1 - offset * shape[3 + k];
                slope = slope * term - value * shape[3 + k];
                value *= term;
            }
        }
        products[depth] = products[depth - 1] * value;
        for (int j = 0; j < m; j++) y[j] += weights[j] * products[depth];
        if (g) {
            axes[depth] = axis;
            for (int k = 1; k < depth; k++) partials[depth][k] = partials[depth - 1][k] * value;
            partials[depth][depth] = half[axis] > 0 ? products[depth - 1] * slope / half[axis] : 0;
            for (int j = 0; j < m; j++)
                for (int k = 1; k <= depth; k++)
                    g[j * N_INPUTS + axes[k]] += weights[j] * partials[depth][k];
        }
        node++;
    }
    /* The constant comes last, so that a large offset costs one rounding only. */
    for (int j = 0; j < m; j++) y[j] += grid->weights[j];
}
