/* An output that is modelled by its logarithm. Its plateaus keep their levels to the bit. */
typedef struct {
    int output, n_levels;
    const double *levels, *user_levels;
} Logarithm;

/* The whole model, in the user's units. */
typedef struct {
    const Input *inputs;
    const Constraints *constraints;
    const Function *predictor;
    int clips, refuses; /* a point outside the region; if it does neither, the answer is NaN */
    int n_logarithms;
    const Logarithm *logarithms;
} Surrogate;

/* Sets the point, with each level in place of what stood for it. Returns why it is outside the
   region, or 0. `is_refused` is set if it cannot be answered. */
static int check(const Surrogate *own, const double *x, double *point, int *is_refused)
{
    double inside[N_INPUTS];
    int code = 0;
    *is_refused = 1;
    for (int i = 0; i < N_INPUTS; i++)
        if (!(fabs(x[i]) <= DBL_MAX)) return NOT_FINITE;
    for (int i = 0; i < N_INPUTS; i++) {
        const Input *input = own->inputs + i;
        point[i] = x[i];
        if (input->n_levels) {
            const int level = nearest(input->levels, input->n_levels, x[i]);
            point[i] = input->levels[level];
            if (fabs(x[i] - point[i]) > input->tolerances[level]) {
                code = UNKNOWN_LEVEL;
                if (own->clips && !input->is_ordered) return code; /* no label is the nearest */
            }
        } else if (!code && (x[i] < input->lowest || x[i] > input->highest)) {
            code = OUTSIDE_BOX;
        }
        inside[i] = clip(point[i], input->low, input->high);
    }
    if (!code && own->constraints && violates(own->constraints, own->inputs, inside))
        code = VIOLATES_CONSTRAINT;
    *is_refused = code && own->refuses;
    return code;
}

/* Gives the slopes of a point outside the region the part that clipping has in them. */
static void chain_clipping(const Surrogate *own, const double *point, const double *normal,
                           const double *direction, double *g)
{
    double inside[N_INPUTS];
    int is_violated;
    for (int i = 0; i < N_INPUTS; i++)
        inside[i] = clip(point[i], own->inputs[i].low, own->inputs[i].high);
    is_violated = own->constraints && violates(own->constraints, own->inputs, inside);
    for (int j = 0; j < N_OUTPUTS; j++) {
        double *slopes = g + j * N_INPUTS, along = 0;
        for (int i = 0; i < N_INPUTS; i++) along += slopes[i] * direction[i];
        for (int i = 0; i < N_INPUTS; i++) {
            const Input *input = own->inputs + i;
            const int is_out = point[i] < input->lowest || point[i] > input->highest;
            slopes[i] -= along * normal[i];
            if (is_out || (is_violated && point[i] != inside[i])) slopes[i] = 0;
        }
    }
}

static int answer(const Surrogate *own, const double *x, double *y, double *g)
{
    double point[N_INPUTS], moved[N_INPUTS], mapped[N_INPUTS];
    double normal[N_INPUTS] = {0}, direction[N_INPUTS] = {0};
    int is_refused;
    const int code = check(own, x, point, &is_refused);
    if (is_refused || (code && !own->clips)) {
        fill(y, N_OUTPUTS, NAN);
        if (g) fill(g, N_OUTPUTS * N_INPUTS, NAN);
        return is_refused ? code : 0;
    }
    for (int i = 0; i < N_INPUTS; i++) moved[i] = point[i];
    if (own->clips && own->constraints && violates(own->constraints, own->inputs, point))
        project(own->constraints, own->inputs, moved, normal, direction);
    to_model(own->inputs, moved, mapped);
    call(own->predictor, mapped, y, g);
    for (int k = 0; k < own->n_logarithms; k++) {
        const Logarithm *each = own->logarithms + k;
        const double logarithm = y[each->output];
        y[each->output] = exp(logarithm);
        for (int n = 0; n < each->n_levels; n++)
            if (logarithm == each->levels[n]) y[each->output] = each->user_levels[n];
        for (int i = 0; g && i < N_INPUTS; i++) g[each->output * N_INPUTS + i] *= y[each->output];
    }
    if (g) to_user_slopes(own->inputs, moved, N_OUTPUTS, g);
    if (g && code) chain_clipping(own, point, normal, direction, g);
    return 0;
}
