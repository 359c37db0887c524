/* A sparse grid, as a trie of one-dimensional basis functions. A path from the root spells a
   product of them.

   The nodes that extend one product form a chain of forks. Fork k has the nodes 2 k and 2 k + 1:
   the second is taken if its support holds the point, and else the first, which is its sibling or
   a blank. Fork 0 ends a chain. Many chains are followed in turns, by arithmetic and without
   jumps, which a processor would mispredict at every other node. Finding the nodes has a loop of
   its own, so that many of them are fetched at once. */
typedef struct {
    const Side *box;
    int n_outputs, n_functions, n_columns, root;
    const int *kinds; /* by function: axis, degree, and the next one beyond its support */
    const int *slots; /* by function. Those that share one have disjoint supports. */
    const double *shapes; /* by function: support, knot, and 1 / (root - knot) for each root */
    const int *nodes; /* function, slot, its chain's next fork, and the first that extends it */
    const int *owners; /* by fork: the node that it extends, or 0 */
    const double *weights; /* by node. Node 0 has the constant. */
} Grid;

/* The basis functions whose supports hold a point, by slot. Slot 0 is the blank's. */
typedef struct {
    int functions[MAX_SLOTS];
    double values[MAX_SLOTS], slopes[MAX_SLOTS];
} Basis;

typedef struct {
    int fork;
    double product;
} Chain;

static void tabulate(const Grid *grid, const double *x, Basis *basis)
{
    double unit[N_INPUTS], half[N_INPUTS];
    for (int i = 0; i < N_INPUTS; i++) {
        const Side *side = grid->box + i;
        const double offset = clip(x[i], side->low, side->high) - side->centre;
        half[i] = offset < 0 ? side->centre - side->low : side->high - side->centre;
        unit[i] = offset != 0 ? offset / half[i] : 0;
    }
    for (int slot = 0; slot < MAX_SLOTS; slot++) basis->functions[slot] = -1;
    basis->values[0] = 0;
    for (int function = 0; function < grid->n_functions;) {
        const int axis = grid->kinds[3 * function], degree = grid->kinds[3 * function + 1];
        const int slot = grid->slots[function];
        const double *shape = grid->shapes + function * grid->n_columns;
        double offset = unit[axis] - shape[2], value = 1, slope = 0;
        if (unit[axis] < shape[0] || unit[axis] >= shape[1]) {
            function = grid->kinds[3 * function + 2];
            continue;
        }
        if (degree == 1) { /* its slope is that from the right, but at the upper bound */
            value += fabs(offset) * shape[3];
            slope = offset < 0 || shape[2] == 1 ? -shape[3] : shape[3];
        } else {
            for (int k = 0; k < degree; k++) {
                const double term = 1 - offset * shape[3 + k];
                slope = slope * term - value * shape[3 + k];
                value *= term;
            }
        }
        basis->functions[slot] = function++;
        basis->values[slot] = value;
        basis->slopes[slot] = half[axis] > 0 ? slope / half[axis] : 0;
    }
}

/* Adds the slopes of one node's term, by the product rule along its path. */
static void add_slopes(const Grid *grid, const Basis *basis, int node, double *g)
{
    const double *weights = grid->weights + node * grid->n_outputs;
    double partials[MAX_DEPTH], product = 1;
    int path[MAX_DEPTH], depth = 0;
    for (; node; node = grid->owners[node / 2], depth++) {
        const int slot = grid->nodes[4 * node + 1];
        path[depth] = grid->nodes[4 * node];
        partials[depth] = product * basis->slopes[slot];
        product *= basis->values[slot];
    }
    for (product = 1; depth--; product *= basis->values[grid->slots[path[depth]]]) {
        double *column = g + grid->kinds[3 * path[depth]];
        for (int j = 0; j < grid->n_outputs; j++)
            column[j * N_INPUTS] += weights[j] * (partials[depth] * product);
    }
}

/* Follows at most CHAINS chains to their ends, and the chains that extend them. */
static void follow(const Grid *grid, const Basis *basis, Chain *chains, int n, double *y, double *g)
{
    const int m = grid->n_outputs, *nodes = grid->nodes;
    Chain deeper[2 * CHAINS];
    size_t n_deeper = 0;
    while (n) {
        unsigned taken[CHAINS];
        size_t n_left = 0;
        double products[CHAINS], sum = 0;
        for (int k = 0; k < n; k++) {
            const int *second = nodes + 8 * (size_t)chains[k].fork + 4;
            taken[k] = 2 * chains[k].fork + (basis->functions[second[1]] == second[0]);
        }
        for (int k = 0; k < n; k++) { /* a chain that has ended is overwritten by the next */
            const int *node = nodes + 4 * (size_t)taken[k];
            const Chain next = {node[2], chains[k].product};
            const Chain first = {node[3], next.product * basis->values[node[1]]};
            products[k] = first.product;
            sum += grid->weights[taken[k] * m] * first.product;
            chains[n_left] = next;
            n_left += next.fork != 0;
            deeper[n_deeper] = first;
            n_deeper += first.fork != 0;
        }
        y[0] += sum;
        for (int k = 0; (m > 1 || g) && k < n; k++) {
            if (nodes[4 * taken[k] + 1] == 0) continue; /* a blank */
            for (int j = 1; j < m; j++) y[j] += grid->weights[taken[k] * m + j] * products[k];
            if (g) add_slopes(grid, basis, taken[k], g);
        }
        n = (int)n_left;
        while (n_deeper >= (size_t)(n ? CHAINS : 1)) {
            const int count = n_deeper < (size_t)CHAINS ? (int)n_deeper : (int)CHAINS;
            n_deeper -= count;
            follow(grid, basis, deeper + n_deeper, count, y, g);
        }
    }
}

static void run_grid(const void *data, const double *x, double *y, double *g)
{
    const Grid *grid = (const Grid *)data;
    Basis basis;
    Chain root = {grid->root, 1};
    tabulate(grid, x, &basis);
    fill(y, grid->n_outputs, 0);
    if (g) fill(g, grid->n_outputs * N_INPUTS, 0);
    follow(grid, &basis, &root, root.fork != 0, y, g);
    /* The constant comes last, so that a large offset costs one rounding only. */
    for (int j = 0; j < grid->n_outputs; j++) y[j] += grid->weights[j];
}
