/* A branch model for each of some outputs. The fallback, if there is one, gives the others. */
typedef struct {
    const Function *fallback;
    const Frame *frame;
    int n_models;
    const int *outputs;
    const BranchModel *models;
} Branches;

/* Returns one model's value. Unless g is null, it adds the slopes times the share to it. */
static double framed_at(const Branches *all, int number, const double *x, double share, double *g)
{
    double u[MAX_COLUMNS], slopes[MAX_COLUMNS], value;
    to_cube(all->frame, x, u);
    value = branch_model_at(all->models + number, u, g ? slopes : NULL);
    for (int i = 0; g && i < all->frame->n_columns; i++)
        g[all->frame->columns[i].axis] += share * slopes[i] / all->frame->columns[i].radius;
    return value;
}

static void run_branches(const void *data, const double *x, double *y, double *g)
{
    const Branches *all = (const Branches *)data;
    double once[N_INPUTS], twice[N_INPUTS];
    int is_on_breakpoint = 0;
    if (all->fallback) call(all->fallback, x, y, g);
    for (int i = 0; i < N_INPUTS; i++) {
        const Side *side = all->frame->box + i;
        const double step = x[i] == side->breakpoint ? side->past : 0;
        is_on_breakpoint |= step != 0;
        once[i] = x[i] + step;
        twice[i] = x[i] + 2 * step;
    }
    for (int k = 0; k < all->n_models; k++) {
        double *slopes = g ? g + all->outputs[k] * N_INPUTS : NULL;
        if (g) fill(slopes, N_INPUTS, 0);
        y[all->outputs[k]] = framed_at(all, k, x, 1, is_on_breakpoint ? NULL : slopes);
        if (g && is_on_breakpoint) {
            /* A learnt kink lies a little to either side, so extrapolate from its right. */
            framed_at(all, k, once, 2, slopes);
            framed_at(all, k, twice, -1, slopes);
        }
    }
}
