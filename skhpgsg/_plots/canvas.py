"""The axes to draw on, and the labels of inputs and outputs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.outputs import find_output, name_output
from .._estimator.parameters import check_integer
from .._estimator.surrogate import Surrogate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Input = int | str
Output = int | float | str

_RATIO_FOR_LOG = 10  # over a shorter span, the labels of a logarithmic axis collide


def axes_or_new(ax: "Axes | None") -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib. Install it, or the extra "plot".') from error
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def input_label(model: Surrogate, axis: int) -> str:
    names = model._names()
    return f"x{axis}" if names is None else str(names[axis])


def check_output(model: Surrogate, output: Output) -> int:
    n_outputs = model._grid().n_outputs
    if isinstance(output, str) or (isinstance(output, float) and model._output_names()):
        return find_output(output, n_outputs, model._output_names())
    return check_integer("output", output, 0, n_outputs - 1)


def output_label(model: Surrogate, output: int, alone: str = "value") -> str:
    """Return an output's name. `alone` stands for a single output without one."""
    if (names := model._output_names()) is not None:
        return names[output]
    return alone if len(model._logs) == 1 else name_output(output, None)


def spans_decades(values: Any) -> bool:
    return bool(np.nanmax(values) > _RATIO_FOR_LOG * np.nanmin(values))
