/* A point is allowed where each entry of [matrix x - limits, grid(x)] is at most 0. Each is in
   multiples of its range. */
typedef struct {
    int n_linear, n_entries, max_steps, max_halvings;
    double rounding, overshoot;
    const double *matrix, *limits, *slack;
    const Function *grid;
} Constraints;

static void constraints_at(const Constraints *own, const Input *inputs, const double *x, double *y,
                           double *g)
{
    for (int k = 0; k < own->n_linear; k++) {
        const double *row = own->matrix + k * N_INPUTS;
        double sum = 0, scale = 0;
        for (int i = 0; i < N_INPUTS; i++) {
            sum += row[i] * x[i];
            scale += fabs(row[i]) * inputs[i].width * stretch_at(inputs + i, x[i]);
        }
        if (!(scale > 0)) scale = 1;
        y[k] = (sum - own->limits[k]) / scale;
        for (int i = 0; g && i < N_INPUTS; i++)
            g[k * N_INPUTS + i] = inputs[i].n_levels ? 0 : row[i] / scale;
    }
    if (own->grid) {
        double mapped[N_INPUTS], *slopes = g ? g + own->n_linear * N_INPUTS : NULL;
        to_model(inputs, x, mapped);
        call(own->grid, mapped, y + own->n_linear, slopes);
        if (g) to_user_slopes(inputs, x, own->n_entries - own->n_linear, slopes);
    }
}

static int violates(const Constraints *own, const Input *inputs, const double *x)
{
    double values[MAX_CONSTRAINTS] = {0};
    constraints_at(own, inputs, x, values, NULL);
    for (int k = 0; k < own->n_entries; k++)
        if (!(values[k] <= own->slack[k])) return 1;
    return 0;
}

/* Moves x onto the region, by steps to the tangent plane of the most violated entry (Agmon 1954).
   A step that would pass the border is halved. The last has the Jacobian I - direction normal'. */
static void project(const Constraints *own, const Input *inputs, double *x, double *normal,
                    double *direction)
{
    double values[MAX_CONSTRAINTS] = {0}, slopes[MAX_CONSTRAINTS * N_INPUTS] = {0};
    for (int i = 0; i < N_INPUTS; i++) x[i] = clip(x[i], inputs[i].low, inputs[i].high);
    for (int step = 0; step < own->max_steps; step++) {
        double start[N_INPUTS], length = 0, excess = own->rounding;
        int worst = -1;
        constraints_at(own, inputs, x, values, slopes);
        for (int k = 0; k < own->n_entries; k++)
            if (values[k] > excess) excess = values[k], worst = k;
        if (worst < 0) return;
        for (int i = 0; i < N_INPUTS; i++) {
            const double width = inputs[i].high - inputs[i].low;
            const double slope = slopes[worst * N_INPUTS + i];
            const int is_blocked = slope > 0 ? x[i] <= inputs[i].low : x[i] >= inputs[i].high;
            normal[i] = slope;
            direction[i] = is_blocked ? 0 : normal[i] * (width * width);
            length += direction[i] * normal[i];
        }
        for (int i = 0; i < N_INPUTS; i++) direction[i] /= fmax(length, DBL_MIN), start[i] = x[i];
        for (int halving = 0; halving < own->max_halvings; halving++, excess /= 2) {
            for (int i = 0; i < N_INPUTS; i++)
                x[i] = clip(start[i] - excess * direction[i], inputs[i].low, inputs[i].high);
            constraints_at(own, inputs, x, values, NULL);
            if (!(values[worst] < -own->overshoot)) break;
        }
    }
}
