/* A function of the inputs and of the position along the curve, at each of some knots. */
typedef struct {
    const Function *function;
    int n_inputs, n_knots;
    const double *knots;
} Sweep;

static void run_sweep(const void *data, const double *u, double *y, double *g)
{
    const Sweep *own = (const Sweep *)data;
    const int d = own->n_inputs;
    double point[MAX_COLUMNS], slopes[MAX_COLUMNS];
    for (int i = 0; i < d; i++) point[i] = u[i];
    for (int j = 0; j < own->n_knots; j++) {
        point[d] = own->knots[j];
        call(own->function, point, y + j, g ? slopes : NULL);
        for (int i = 0; g && i < d; i++) g[j * d + i] = slopes[i];
    }
}
