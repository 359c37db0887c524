"""Pictures of a fitted model. They need matplotlib: install the extra "plot".

Each function draws on `ax`, or on a new figure, and returns the axes. An input is named by its
index or its feature name.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._core.jit import Array
from ._estimator.domain import find_input
from ._estimator.parameters import check_choice, check_integer
from ._estimator.surrogate import Surrogate
from ._sampling.cache import open_function
from ._sampling.calling import Function
from ._sampling.sampler import evaluate_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_convergence", "plot_knots", "plot_slice", "plot_sobol_indices"]

Input = int | str


def plot_knots(
    model: Surrogate,
    inputs: Sequence[Input] = (0, 1),
    *,
    color: str = "degree",
    min_level: int = 5,
    ax: "Axes | None" = None,
) -> "Axes":
    """Scatter the knots, projected on two inputs.

    `color="degree"` shows the higher of a knot's two degrees. `color="kink"` marks the knots at
    which the strategy fell back to a hat function, on `min_level` or a finer level.
    """
    check_choice("color", color, ("degree", "kink"))
    axes = _find_inputs(model, inputs, counts=(2,))
    knots, degrees = model.knots_[:, axes], model.degrees_[:, axes]
    ax = _axes(ax)
    if color == "degree":
        from matplotlib import colormaps

        highest = degrees.max(axis=1)
        shades = colormaps["viridis"](np.linspace(0, 0.9, highest.max() + 1))
        groups = [(highest == each, str(each), shades[each]) for each in np.unique(highest)]
    else:
        kinked = ((degrees == 1) & (model.levels_[:, axes] >= max(min_level, 2))).any(axis=1)
        kinked &= model.get_params()["strategy"] in ("greedy", "kink")
        groups = [(~kinked, "other", "0.3"), (kinked, "kink", "tab:red")]
    size = float(np.clip(6000 / len(knots), 1, 16))
    for members, label, shade in groups:
        ax.scatter(
            knots[members, 0], knots[members, 1], s=size, color=shade, label=label, linewidths=0
        )
    title = "degree" if color == "degree" else None
    ax.legend(
        title=title,
        markerscale=(24 / size) ** 0.5,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        handletextpad=0,
    )
    ax.set(xlabel=_label(model, axes[0]), ylabel=_label(model, axes[1]))
    return ax


def plot_slice(
    model: Surrogate,
    inputs: Input | Sequence[Input] = 0,
    *,
    at: Sequence[float] | Mapping[Input, float] | None = None,
    f: Function | None = None,
    output: int = 0,
    resolution: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the surrogate along one input, or over two.

    The other inputs are held `at` a point, or at the values in a dict; the default is the centre
    of the box. If `f` is given it is drawn dashed, which calls it at every point of the picture:
    `resolution` per input, by default 401 for one input and 101 for two.
    """
    axes = _find_inputs(model, inputs, counts=(1, 2))
    default = 401 if len(axes) == 1 else 101
    count = check_integer("resolution", default if resolution is None else resolution, 2)
    mesh = np.meshgrid(*(np.linspace(low, high, count) for low, high in model.bounds_[axes]))
    points = np.tile(_held_point(model, at), (mesh[0].size, 1))
    points[:, axes] = np.column_stack([each.ravel() for each in mesh])
    output = _check_output(model, output)
    surrogate = model._predict_checked(*model._check_box(points))[:, output].reshape(mesh[0].shape)
    truth = None if f is None else _true_values(f, points)[:, output]

    ax = _axes(ax)
    if len(axes) == 1:
        ax.plot(mesh[0], surrogate, label="surrogate")
        if truth is not None:
            ax.plot(mesh[0], truth, "k--", linewidth=1, label="f")
            ax.legend()
    else:
        # A plateau that sits on a contour level would come out in stripes of rounding error.
        low, high = np.nanmin(surrogate), np.nanmax(surrogate)
        margin = 0.01 * (high - low or abs(high) or 1)
        filled = ax.contourf(*mesh, surrogate, np.linspace(low - margin, high + margin, 13))
        ax.figure.colorbar(filled, ax=ax, label="surrogate", format="%.3g")
        if truth is not None:
            style: dict[str, Any] = {"colors": "k", "linestyles": "--", "linewidths": 0.7}
            ax.contour(*mesh, truth.reshape(surrogate.shape), filled.levels, **style)
            ax.plot([], [], "k--", linewidth=0.7, label="f")
            ax.legend(loc="upper right")
    ylabel = _label(model, axes[1]) if len(axes) == 2 else "value"
    ax.set(xlabel=_label(model, axes[0]), ylabel=ylabel)
    return ax


def plot_convergence(
    model: Surrogate, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the estimated error against the calls of f, or against the knots for a fit of data."""
    n_outputs = model._grid().n_outputs
    history = model.history_
    errors = history["error_estimate"].reshape(-1, n_outputs)
    if np.isnan(errors).all():
        raise ValueError(
            'This fit has no error estimates to draw. They need refinement="best_first" and a few '
            "dozen calls."
        )
    by_calls = history["n_evals"].any()
    ax = _axes(ax)
    from matplotlib.ticker import LogLocator

    for output, column in enumerate(errors.T):
        name = label if n_outputs == 1 else f"{label or ''} output {output}".strip()
        ax.plot(history["n_evals" if by_calls else "n_knots"], column, ".-", label=name)
    ax.set(xscale="log", yscale="log" if (errors > 0).any() else "linear")
    ax.set(xlabel="calls of f" if by_calls else "knots", ylabel="estimated RMS error")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    if label is not None or n_outputs > 1:
        ax.legend()
    return ax


def plot_sobol_indices(
    model: Surrogate,
    distributions: Any = None,
    *,
    output: int = 0,
    max_inputs: int = 20,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the first-order and total Sobol indices of the most important inputs as bars."""
    output = _check_output(model, output)
    first, total = (np.atleast_2d(each)[output] for each in model.sobol_indices(distributions))
    shown = np.argsort(-total, kind="stable")[:max_inputs]
    places = np.arange(len(shown))
    ax = _axes(ax)
    ax.barh(places - 0.2, first[shown], 0.4, label="first order")
    ax.barh(places + 0.2, total[shown], 0.4, label="total order")
    ax.set_yticks(places, [_label(model, axis) for axis in shown])
    ax.set(xlabel="share of the variance", ylim=(len(shown) - 0.4, -0.6))
    ax.legend(loc="lower right")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib. Install it, or the extra "plot".') from error
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _find_inputs(model: Surrogate, inputs: Any, counts: tuple[int, ...]) -> list[int]:
    keys = list(inputs) if np.ndim(inputs) else [inputs]
    axes = [find_input(key, model._grid().box.n_inputs, model._names()) for key in keys]
    if len(set(axes)) != len(axes) or len(axes) not in counts:
        wanted = " or ".join(map(str, counts))
        raise ValueError(f"inputs must name {wanted} different inputs, got {inputs!r}.")
    return axes


def _held_point(model: Surrogate, at: Any) -> Array:
    point = model.bounds_.mean(axis=1)
    if isinstance(at, Mapping):
        for key, value in at.items():
            point[find_input(key, len(point), model._names())] = value
    elif at is not None:
        if np.shape(at) != point.shape:
            raise ValueError(f"at must be a dict or hold {len(point)} numbers, got {at!r}.")
        point[:] = at
    return point


def _true_values(f: Function, points: Array) -> Array:
    with open_function(f) as (function, store):
        return evaluate_at(function, points, store, skip_failures=True)


def _check_output(model: Surrogate, output: int) -> int:
    return check_integer("output", output, 0, model._grid().n_outputs - 1)


def _label(model: Surrogate, axis: int) -> str:
    names = model._names()
    return f"x{axis}" if names is None else str(names[axis])
