/* An aligned curve, known at stations whose places move as a quadratic of the inputs. */
typedef struct {
    const Function *aligned;
    int n_inputs, n_splines, n_stations, n_knots;
    double products; /* the factor on the quadratic features */
    const double *coefficients, *splines, *stations, *knots;
} Registration;

/* Sets the stations' shifts, or their slopes along an axis that is not negative. */
static void shift_stations(const Registration *own, const double *u, int axis, double *shifts)
{
    const int d = own->n_inputs;
    double features[MAX_COLUMNS * (MAX_COLUMNS + 3) / 2] = {0}, weights[MAX_SPLINES] = {0};
    int n = 0;
    for (int i = 0; i < d; i++) features[n++] = axis < 0 ? u[i] : i == axis;
    for (int i = 0; i < d; i++)
        for (int j = i; j < d; j++)
            features[n++] = own->products * (axis < 0 ? u[i] * u[j] - (i == j) / 3.0
                                                      : (i == axis) * u[j] + (j == axis) * u[i]);
    add_product(n, own->n_splines, features, 1, own->coefficients, weights);
    fill(shifts, own->n_stations, 0);
    add_product(own->n_splines, own->n_stations, weights, 1, own->splines, shifts);
}

static void run_registration(const void *data, const double *u, double *y, double *g)
{
    const Registration *own = (const Registration *)data;
    const int d = own->n_inputs;
    double values[MAX_VALUES], slopes[MAX_VALUES * MAX_COLUMNS];
    double places[MAX_VALUES], moves[MAX_VALUES];
    call(own->aligned, u, values, g ? slopes : NULL);
    shift_stations(own, u, -1, places);
    for (int s = 0; s < own->n_stations; s++) places[s] += own->stations[s];
    for (int axis = -1; axis < (g ? d : 0); axis++) {
        if (axis >= 0) shift_stations(own, u, axis, moves);
        for (int j = 0, s = 0; j < own->n_knots; j++) {
            double run, rise, share;
            while (s < own->n_stations - 2 && places[s + 1] <= own->knots[j]) s++;
            run = places[s + 1] - places[s];
            rise = values[s + 1] - values[s];
            share = clip((own->knots[j] - places[s]) / (run > 1e-300 ? run : 1e-300), 0, 1);
            if (axis < 0) {
                y[j] = values[s] + share * rise;
            } else { /* by the implicit function theorem */
                const double *slope = slopes + s * d + axis;
                const double steepness = share > 0 && share < 1 ? rise / run : 0;
                g[j * d + axis] = slope[0] + share * (slope[d] - slope[0])
                                  - steepness * (moves[s] + share * (moves[s + 1] - moves[s]));
            }
        }
    }
}
