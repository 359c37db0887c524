"""Statistics along a curve. Numeric names of the outputs are their positions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.jit import Array
from .._core.outputs import numbers_in
from .._estimator.parameters import check_integer
from .._estimator.surrogate import Surrogate
from .canvas import axes_or_new, input_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_quantile_band(
    model: Surrogate,
    distributions: Any = None,
    *,
    coverage: float | Sequence[float] = (0.5, 0.9),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the median along the outputs, and a central band for each probability in `coverage`.

    The bands hold output by output: fewer whole curves lie within one.
    """
    shares = np.sort(np.atleast_1d(np.asarray(coverage, float)))[::-1]
    if not ((shares > 0) & (shares < 1)).all():
        raise ValueError(f"coverage must lie between 0 and 1, got {coverage!r}. For 90%, give 0.9.")
    positions, order, label = _along(model)
    levels = np.concatenate([[0.5], (1 - shares) / 2, (1 + shares) / 2])
    median, *ends = np.asarray(model.quantile(levels, distributions))[:, order]
    ax = axes_or_new(ax)
    (line,) = ax.plot(positions, median, label="median")
    for number, share in enumerate(shares):
        style: dict[str, Any] = {"color": line.get_color(), "linewidth": 0}
        style |= {"alpha": 0.4 * (number + 1) / len(shares), "label": f"{100 * share:g}%"}
        ax.fill_between(positions, ends[number], ends[len(shares) + number], **style)
    ax.set(xlabel=label, ylabel="value")
    ax.legend()
    return ax


def plot_sobol_curves(
    model: Surrogate, distributions: Any = None, *, max_inputs: int = 8, ax: "Axes | None" = None
) -> "Axes":
    """Draw the Sobol indices of the most important inputs along the outputs.

    An input's line is its first order, and the band above it reaches to its total order.
    """
    count, (positions, order, label) = check_integer("max_inputs", max_inputs, 1), _along(model)
    first, total = (each[order] for each in model.sobol_indices(distributions))
    ax = axes_or_new(ax)
    for axis in np.argsort(-total.mean(axis=0), kind="stable")[:count]:
        (line,) = ax.plot(positions, first[:, axis], label=input_label(model, axis))
        color = line.get_color()
        ax.fill_between(positions, first[:, axis], total[:, axis], color=color, alpha=0.2, lw=0)
    ax.set(xlabel=label, ylabel="share of the variance, first to total order", ylim=(0, 1.02))
    ax.legend()
    return ax


def _along(model: Surrogate) -> tuple[Array, Array, str]:
    """Return the positions in increasing order, their outputs, and the label of that axis."""
    if (n_outputs := model._grid().n_outputs) < 2:
        raise ValueError("A picture along a curve needs several outputs, but the model has one.")
    if (positions := numbers_in(model._output_names())) is None:
        return np.arange(n_outputs), np.arange(n_outputs), "output"
    return np.sort(positions), np.argsort(positions), "position"
