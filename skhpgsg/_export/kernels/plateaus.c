/* A value that an output takes over a whole region. The side is -1 for a floor, 1 for a ceiling,
   and 0 where the model may cross it. */
typedef struct {
    int output;
    double level, side, narrow, wide;
    const unsigned char *members; /* by row: whether it lies on the plateau */
} Plateau;

/* A model whose value snaps to a level that is near: within the narrow tolerance always, and
   within the wide one as far as the nearest rows lie on that plateau. */
typedef struct {
    const Function *model;
    const Side *box;
    int n_plateaus, n_rows;
    double tie; /* relative: squared distances so close count as equal */
    const Plateau *plateaus; /* by output, and then by precedence */
    const double *metric, *steps;
    const double *rows; /* a k-d tree: the middle row of each range splits it */
    const int *splits; /* by row: the axis along which it does */
} Plateaus;

/* A search for the rows within reach of a point. Without a plateau it narrows the reach down to
   the nearest rows. With one, it weighs the rows by inverse squared distance. */
typedef struct {
    double point[N_INPUTS];
    double reach, least[N_NEIGHBOURS + 1]; /* squared distances */
    const Plateau *plateau;
    double on, total;
} Search;

static void meet(Search *search, int row, double square)
{
    int place = N_NEIGHBOURS;
    if (search->plateau) {
        search->on += search->plateau->members[row] / (square + 1e-100);
        search->total += 1 / (square + 1e-100);
        return;
    }
    for (; place > 0 && search->least[place - 1] > square; place--)
        search->least[place] = search->least[place - 1];
    search->least[place] = square;
    search->reach = search->least[N_NEIGHBOURS - 1];
}

static void search_rows(const Plateaus *own, int first, int end, Search *search)
{
    while (first < end) {
        const int row = first + (end - first) / 2, axis = own->splits[row];
        const double *at = own->rows + row * N_INPUTS, gap = search->point[axis] - at[axis];
        double square = 0;
        for (int i = 0; i < N_INPUTS; i++)
            square += (search->point[i] - at[i]) * (search->point[i] - at[i]);
        if (square <= search->reach) meet(search, row, square);
        search_rows(own, gap < 0 ? first : row + 1, gap < 0 ? row : end, search);
        if (gap * gap > search->reach) return;
        if (gap < 0) first = row + 1;
        else end = row;
    }
}

/* Returns the share of the nearest rows that lie on a plateau. */
static double share_on(const Plateaus *own, const Plateau *plateau, const double *x)
{
    Search search = {{0}, DBL_MAX, {0}, NULL, 0, 0};
    fill(search.least, N_NEIGHBOURS, DBL_MAX);
    for (int i = 0; i < N_INPUTS; i++) {
        const Side *side = own->box + i;
        search.point[i] = (clip(x[i], side->low, side->high) - side->low) * own->metric[i];
    }
    search_rows(own, 0, own->n_rows, &search);
    if (own->n_rows >= N_NEIGHBOURS) search.reach *= 1 + own->tie;
    search.plateau = plateau;
    search_rows(own, 0, own->n_rows, &search);
    return search.on / search.total;
}

static double gap_from(const Plateau *plateau, double value)
{
    return plateau->side * (value - plateau->level) > 0 ? 0 : fabs(value - plateau->level);
}

static void run_plateaus(const void *data, const double *x, double *y, double *g)
{
    const Plateaus *own = (const Plateaus *)data;
    int settled = -1;
    call(own->model, x, y, g);
    for (int k = 0; k < own->n_plateaus; k++) {
        const Plateau *plateau = own->plateaus + k;
        const double value = y[plateau->output], gap = gap_from(plateau, value);
        if (plateau->output == settled || !(gap <= plateau->wide)) continue;
        if (gap > plateau->narrow) {
            const double trust = fmax(2 * share_on(own, plateau, x) - 1, 0);
            if (gap > plateau->narrow + (plateau->wide - plateau->narrow) * trust) continue;
        }
        settled = plateau->output;
        y[settled] = plateau->level;
        /* On a plateau's very edge, a step along an input leaves it, and that slope stands. */
        for (int i = 0; g && i < N_INPUTS; i++) {
            const Side *side = own->box + i;
            double step = x[i] < side->high ? own->steps[i] : -own->steps[i];
            double *slope = g + settled * N_INPUTS + i;
            if (x[i] == side->breakpoint) step += side->past;
            if (!(gap_from(plateau, value + step * *slope) > plateau->wide)) *slope = 0;
        }
    }
}
