/* An input in the user's units. With t = (x - origin) / scale, the model sees x itself,
   scale * log(t), asinh(t), or the position of a level. */
typedef struct {
    double low, high;
    double lowest, highest; /* the bounds, widened by what rounding can explain */
    double width; /* in model coordinates; with levels, from the least to the greatest */
    int is_log, is_asinh;
    double origin, scale;
    double breakpoint, mapped_breakpoint; /* so that the last bit of a logarithm has no say */
    int n_levels, is_ordered;
    const double *levels, *tolerances, *positions;
} Input;

static void to_model(const Input *inputs, const double *x, double *mapped)
{
    for (int i = 0; i < N_INPUTS; i++) {
        const Input *input = inputs + i;
        if (input->n_levels) {
            mapped[i] = input->positions[nearest(input->levels, input->n_levels, x[i])];
        } else if (!input->is_log && !input->is_asinh) {
            mapped[i] = x[i];
        } else if (x[i] == input->breakpoint) {
            mapped[i] = input->mapped_breakpoint;
        } else {
            const double t = (clip(x[i], input->low, input->high) - input->origin) / input->scale;
            mapped[i] = input->is_log ? input->scale * log(t)
                                      : copysign(log(fabs(t) + hypot(t, 1)), t);
        }
    }
}

/* Returns the user's units per unit of the model. */
static double stretch_at(const Input *input, double x)
{
    if (!input->is_log && !input->is_asinh) return 1;
    return hypot(clip(x, input->low, input->high) - input->origin,
                 input->is_asinh ? input->scale : 0);
}

/* Turns the slopes of n values from model coordinates into the user's units. */
static void to_user_slopes(const Input *inputs, const double *x, int n, double *g)
{
    for (int i = 0; i < N_INPUTS; i++) {
        const Input *input = inputs + i;
        const double stretch = stretch_at(input, x[i]);
        for (int j = 0; j < n; j++)
            g[j * N_INPUTS + i] = input->n_levels ? 0 : g[j * N_INPUTS + i] / stretch;
    }
}
