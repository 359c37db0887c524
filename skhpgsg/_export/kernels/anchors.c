/* A branch model for each value. */
typedef struct {
    int n_inputs, n_models;
    const BranchModel *models;
} Anchors;

static void run_anchors(const void *data, const double *u, double *y, double *g)
{
    const Anchors *own = (const Anchors *)data;
    for (int j = 0; j < own->n_models; j++)
        y[j] = branch_model_at(own->models + j, u, g ? g + j * own->n_inputs : NULL);
}
