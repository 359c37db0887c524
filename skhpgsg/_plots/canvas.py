"""The axes to draw on, and the inputs' labels."""

from typing import TYPE_CHECKING

from .._estimator.surrogate import Surrogate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib. Install it, or the extra "plot".') from error
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def input_label(model: Surrogate, axis: int) -> str:
    names = model._names()
    return f"x{axis}" if names is None else str(names[axis])
