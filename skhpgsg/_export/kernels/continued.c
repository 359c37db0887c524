/* A model that goes on in a straight line beyond its own box. With c the nearest point of that box
   and h = (x - c) / steps,

       f(x) = f(c) + steps * minmod(f(c) - f(c - h), f(c - h) - f(c - 2 h)),

   where minmod is the smaller of the two in size, or 0 if their signs differ. */
typedef struct {
    const Function *model;
    const Side *inner, *outer;
    double steps;
} Continued;

/* Sets the values at c - k h, and unless g is null their slopes along x. */
static void at_node(const Continued *own, const double *face, const double *offset, int k,
                    double *y, double *g)
{
    double node[N_INPUTS];
    for (int i = 0; i < N_INPUTS; i++) node[i] = face[i] - k * offset[i] / own->steps;
    call(own->model, node, y, g);
    for (int n = 0; g && n < N_OUTPUTS * N_INPUTS; n++)
        if (offset[n % N_INPUTS] != 0) g[n] *= -k / own->steps;
}

static void run_continued(const void *data, const double *x, double *y, double *g)
{
    const Continued *own = (const Continued *)data;
    double face[N_INPUTS], offset[N_INPUTS], near[N_OUTPUTS], far[N_OUTPUTS];
    double slopes[N_OUTPUTS * N_INPUTS];
    signed char taken[N_OUTPUTS]; /* the node at which the difference of minmod begins, or -1 */
    int is_beyond = 0;
    for (int i = 0; i < N_INPUTS; i++) {
        face[i] = clip(x[i], own->inner[i].low, own->inner[i].high);
        offset[i] = clip(x[i], own->outer[i].low, own->outer[i].high) - face[i];
        is_beyond |= offset[i] != 0;
    }
    at_node(own, face, offset, 0, y, g);
    if (!is_beyond) return;
    at_node(own, face, offset, 1, near, NULL);
    at_node(own, face, offset, 2, far, NULL);
    for (int j = 0; j < N_OUTPUTS; j++) {
        const double first = y[j] - near[j], second = near[j] - far[j];
        const int is_opposed = (first < 0 && second > 0) || (first > 0 && second < 0);
        taken[j] = is_opposed ? -1 : fabs(first) > fabs(second);
        if (!is_opposed) y[j] += own->steps * (taken[j] ? second : first);
        for (int i = 0; g && taken[j] == 0 && i < N_INPUTS; i++)
            g[j * N_INPUTS + i] *= 1 + own->steps;
    }
    for (int k = 1; g && k < 3; k++) {
        at_node(own, face, offset, k, near, slopes);
        for (int n = 0; n < N_OUTPUTS * N_INPUTS; n++) {
            const int start = taken[n / N_INPUTS];
            g[n] += own->steps * ((k == start) - (k == start + 1)) * slopes[n];
        }
    }
}
