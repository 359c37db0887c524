/* A branch model at many knots of its last input. Its components are interpolated between nodes. */
typedef struct {
    const BranchModel *model;
    const Function *sweep; /* the same, knot by knot, for the slopes */
    int n_inputs, n_nodes, n_knots;
    const double *nodes;
    const double *shares; /* (n_knots, n_nodes) */
} Lines;

static void run_lines(const void *data, const double *u, double *y, double *g)
{
    const Lines *own = (const Lines *)data;
    const Member *members = own->model->members;
    const int n = own->model->n_members;
    double point[MAX_COLUMNS] = {0}, warped[MAX_COLUMNS];
    double at_nodes[MAX_MEMBERS][MAX_NODES][MAX_COMPONENTS];
    if (g) call(own->sweep, u, y, g);
    for (int i = 0; i < own->n_inputs; i++) point[i] = u[i];
    for (int k = 0; k < n; k++)
        for (int q = 0; q < own->n_nodes; q++) {
            point[own->n_inputs] = own->nodes[q];
            fill(at_nodes[k][q], MAX_COMPONENTS, 0);
            components_at(members + k, point, warped, at_nodes[k][q]);
        }
    for (int j = 0; j < own->n_knots; j++) {
        const double *shares = own->shares + j * own->n_nodes;
        double values[MAX_MEMBERS] = {0};
        int lower, upper;
        for (int k = 0; k < n; k++) {
            double components[MAX_COMPONENTS] = {0};
            for (int q = 0; q < own->n_nodes; q++)
                for (int c = 0; c < MAX_COMPONENTS; c++)
                    components[c] += shares[q] * at_nodes[k][q][c];
            values[k] = combined(members + k, components, NULL);
        }
        y[j] = median(values, n, &lower, &upper);
    }
}
