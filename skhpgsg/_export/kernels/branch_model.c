enum { LANES = 4 }; /* centres that are taken at once */

/* A Gaussian process's mean: a plane, plus a weighted sum of its kernel less 1 around centres. It
   sees the first n_scaled inputs over their length scales, and then maybe all along a direction. */
typedef struct {
    int is_rough, is_additive, is_warped;
    int n_scaled, width, n_centres;
    const double *centres; /* (width, n_centres), which is a multiple of LANES */
    const double *alpha, *inverse_lengths, *direction;
    const double *plane; /* the constant last */
} Component;

/* The shared components plus the winner of each min/max tree, through a Box-Cox transform. */
typedef struct {
    int n_inputs, n_components, n_shared, n_codes, n_gates;
    const Component *components; /* the levels of the gates come last */
    const double *warps;
    const int *postfix; /* the trees: a component, -1 for max or -2 for min */
    const int *gated; /* by gate: the branch kept out at a positive level, and at a negative one */
    const double *pushes;
    double power, origin, unit, centre, width, ceiling;
} Member;

/* The median of its members, blended with that of any networks, which give the first's targets. */
typedef struct {
    int n_members, n_networks;
    const Member *members;
    const Function *networks;
    double share; /* of the networks */
} BranchModel;

/* These return the kernels (1 + r^2 / 16)^-8 and (1 + 3 r) / (1 + r)^3 less 1, which keeps the
   digits that large weights need. */
static double smooth_less_one(double square)
{
    double fall = square / (16 + square);
    fall *= 2 - fall;
    fall *= 2 - fall;
    return fall * (fall - 2);
}

static double rough_less_one(double square)
{
    const double r = root_of(square), base = 1 / (1 + r);
    return (1 + 3 * r) * (base * base * base) - 1;
}

/* Returns k'(r) / r. */
static double pull_of(int is_rough, double square)
{
    const double base = is_rough ? 1 / (1 + sqrt(square)) : 16 / (16 + square);
    const double fourth = (base * base) * (base * base);
    return is_rough ? -6 * fourth : -fourth * fourth * base;
}

/* Sets the point as the component sees it, and returns the value of its plane there. */
static double seen_by(const Member *member, const Component *own, const double *u,
                      const double *warped, double *at)
{
    double value = own->plane[member->n_inputs];
    for (int i = 0; i < own->n_scaled; i++)
        at[i] = own->inverse_lengths[i] * (own->is_warped ? warped[i] : u[i]);
    at[own->n_scaled] = 0;
    for (int i = 0; i < member->n_inputs; i++) {
        at[own->n_scaled] += own->direction[i] * u[i];
        value += own->plane[i] * u[i];
    }
    return value;
}

/* Returns the value if g is null, and otherwise adds the slopes times the loading to g. */
static double component_at(const Member *member, int number, const double *u, const double *warped,
                           double loading, double *g)
{
    const Component *own = member->components + number;
    const int d = member->n_inputs, n = own->n_centres;
    const int group = own->is_additive ? 1 : own->width; /* coordinates that share a kernel */
    double at[MAX_COLUMNS + 1], sums[MAX_COLUMNS + 1] = {0}, totals[LANES] = {0}, value = 0;
    const double plane = seen_by(member, own, u, warped, at);
    for (int first = 0; first < own->width; first += group)
        for (int c = 0; c < n; c += LANES) {
            const double *alpha = own->alpha + c;
            double squares[LANES], a = 0, b = 0, e = 0, f = 0; /* named, to stay in registers */
            for (int i = first; i < first + group; i++) {
                const double *centres = own->centres + i * n + c, x = at[i];
                a += (x - centres[0]) * (x - centres[0]), b += (x - centres[1]) * (x - centres[1]);
                e += (x - centres[2]) * (x - centres[2]), f += (x - centres[3]) * (x - centres[3]);
            }
            squares[0] = a, squares[1] = b, squares[2] = e, squares[3] = f;
            if (g) {
                for (int k = 0; k < LANES; k++) {
                    const double pull = alpha[k] * pull_of(own->is_rough, squares[k]);
                    for (int i = first; i < first + group; i++)
                        sums[i] += pull * (at[i] - own->centres[i * n + c + k]);
                }
            } else if (own->is_rough) {
                for (int k = 0; k < LANES; k++) totals[k] += alpha[k] * rough_less_one(squares[k]);
            } else {
                for (int k = 0; k < LANES; k++) totals[k] += alpha[k] * smooth_less_one(squares[k]);
            }
        }
    for (int k = 0; k < LANES; k++) value += totals[k];
    value += plane;
    for (int i = 0; g && i < d; i++) {
        double stretch = own->is_warped ? 1 + member->warps[i] * u[i] : 1;
        double slope = i < own->n_scaled ? sums[i] * own->inverse_lengths[i] / stretch : 0;
        g[i] += loading * (slope + sums[own->n_scaled] * own->direction[i] + own->plane[i]);
    }
    return value;
}

/* Undoes the transform. */
static double untransformed(const Member *member, double target, double *slope)
{
    double size = member->centre + member->width * target;
    *slope = member->unit * member->width;
    if (member->power != 1) {
        size = member->power ? pow(fmax(size, 0), 1 / member->power) : exp(fmin(size, 50));
        size = fmin(size, member->ceiling);
        if (size > 0 && size < member->ceiling)
            *slope *= pow(size, 1 - member->power) / (member->power ? member->power : 1);
        else
            *slope = 0;
    }
    return member->origin + member->unit * size;
}

static double warp(const Member *member, int axis, double u)
{
    return log1p(u * member->warps[axis]) / member->warps[axis];
}

/* Returns the member's value from those of its components, which the gates change. Unless loadings
   is null, its zeros become the derivatives by the components. */
static double combined(const Member *member, double *values, double *loadings)
{
    const int first_gate = member->n_components - member->n_gates;
    double target = 0, slope, value;
    int stack[MAX_COMPONENTS], top = 0;
    for (int k = 0; k < member->n_gates; k++) {
        const double level = values[first_gate + k];
        const int branch = member->gated[2 * k + (level <= 0)];
        if (branch >= 0) values[branch] += member->pushes[k] * fabs(level);
    }
    for (; top < member->n_shared; top++) stack[top] = top;
    for (int k = 0; k < member->n_codes; k++) {
        const int code = member->postfix[k];
        if (code >= 0) {
            stack[top++] = code;
        } else {
            const double lead = values[stack[top - 1]] - values[stack[top - 2]];
            if (code == -1 ? lead > 0 : lead < 0) stack[top - 2] = stack[top - 1];
            top--;
        }
    }
    for (int k = 0; k < top; k++) target += values[stack[k]];
    value = untransformed(member, target, &slope);
    if (!loadings) return value;

    for (int k = 0; k < top; k++) loadings[stack[k]] = slope;
    for (int k = 0; k < member->n_gates; k++) {
        const double level = values[first_gate + k];
        const int branch = member->gated[2 * k + (level <= 0)], sign = (level > 0) - (level < 0);
        if (branch >= 0) loadings[first_gate + k] = sign * member->pushes[k] * loadings[branch];
    }
    return value;
}

/* Returns the value. Unless g is null, it adds the slopes times the share to it. */
static double member_at(const Member *member, const double *u, double share, double *g)
{
    double warped[MAX_COLUMNS] = {0}, values[MAX_COMPONENTS] = {0}, loadings[MAX_COMPONENTS] = {0};
    double value;
    for (int i = 0; i < member->n_inputs; i++) warped[i] = warp(member, i, u[i]);
    for (int c = 0; c < member->n_components; c++)
        values[c] = component_at(member, c, u, warped, 0, NULL);
    value = combined(member, values, g ? loadings : NULL);
    for (int c = 0; g && c < member->n_components; c++)
        if (loadings[c] != 0) component_at(member, c, u, warped, share * loadings[c], g);
    return value;
}

/* Also sets the places of the two middle values, which are one place if n is odd. */
static double median(const double *values, int n, int *lower, int *upper)
{
    int order[MAX_MEMBERS + 1] = {0};
    for (int k = 0; k < n; k++) {
        int place = k;
        for (; place > 0 && values[order[place - 1]] > values[k]; place--)
            order[place] = order[place - 1];
        order[place] = k;
    }
    *lower = order[(n - 1) / 2];
    *upper = order[n / 2];
    return *lower == *upper ? values[*lower] : values[*lower] / 2 + values[*upper] / 2;
}

/* Returns the networks' value. Unless g is null, it adds the slopes times their share to it. */
static double committee_at(const BranchModel *model, const double *u, double *g)
{
    double targets[MAX_MEMBERS] = {0}, slopes[MAX_MEMBERS][MAX_COLUMNS], value, slope;
    int lower, upper;
    for (int k = 0; k < model->n_networks; k++)
        call(model->networks + k, u, targets + k, g ? slopes[k] : NULL);
    value = median(targets, model->n_networks, &lower, &upper);
    value = untransformed(model->members, value, &slope);
    for (int i = 0; g && i < model->members->n_inputs; i++)
        g[i] += model->share * slope * (slopes[lower][i] + slopes[upper][i]) / 2;
    return value;
}

/* Returns the value, and sets the slopes unless g is null. */
static double branch_model_at(const BranchModel *model, const double *u, double *g)
{
    const double of_members = 1 - model->share;
    double values[MAX_MEMBERS] = {0}, value;
    int lower, upper;
    for (int k = 0; k < model->n_members; k++)
        values[k] = member_at(model->members + k, u, 0, NULL);
    value = median(values, model->n_members, &lower, &upper);
    if (g) {
        fill(g, model->members->n_inputs, 0);
        member_at(model->members + lower, u, lower == upper ? of_members : of_members / 2, g);
        if (lower != upper) member_at(model->members + upper, u, of_members / 2, g);
    }
    if (!model->n_networks) return value;
    return of_members * value + model->share * committee_at(model, u, g);
}
