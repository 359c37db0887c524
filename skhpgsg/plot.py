"""Pictures of a fitted model. They need matplotlib: install the extra "plot".

Each function draws on `ax`, or on a new figure, and returns the axes. An input or an output is
given by its index or its name. What is modelled by its logarithm is drawn on a logarithmic axis,
if it spans more than a decade.
"""

from ._plots.curves import plot_quantile_band, plot_sobol_curves
from ._plots.slices import plot_knots, plot_regimes, plot_slice
from ._plots.summaries import plot_convergence, plot_sobol_indices, plot_validation

__all__ = [
    "plot_convergence",
    "plot_knots",
    "plot_quantile_band",
    "plot_regimes",
    "plot_slice",
    "plot_sobol_curves",
    "plot_sobol_indices",
    "plot_validation",
]
