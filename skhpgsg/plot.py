"""Pictures of a fitted model. They need matplotlib: install the extra "plot".

Each function draws on `ax`, or on a new figure, and returns the axes. An input or an output is
given by its index or its name. What is modelled by its logarithm is drawn on a logarithmic axis,
if it spans more than a decade.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._core.jit import Array
from ._core.levels import code_of
from ._core.outputs import find_output, name_output, to_model_values, to_user_values
from ._estimator.domain import find_input
from ._estimator.parameters import check_choice, check_integer
from ._estimator.statistics import rms
from ._estimator.surrogate import Surrogate
from ._plots.canvas import axes_or_new, input_label
from ._plots.curves import plot_quantile_band, plot_sobol_curves
from ._sampling.cache import open_function
from ._sampling.calling import Function
from ._sampling.sampler import evaluate_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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

Input = int | str
Output = int | str

_UNSEEN_TAIL = 1e-4  # of an input's distribution, at each open end of a slice
_MAX_ERROR_BARS, _MAX_TICKS = 300, 21
_RATIO_FOR_LOG = 10  # over a shorter span, the labels of a logarithmic axis collide


def plot_knots(
    model: Surrogate,
    inputs: Input | Sequence[Input] | None = None,
    *,
    color: str = "degree",
    min_level: int = 5,
    ax: "Axes | None" = None,
) -> "Axes":
    """Scatter the knots, projected on two inputs, or their levels along one.

    The default is the first two inputs, or the only one.

    `color="degree"` shows the higher of a knot's two degrees. `color="kink"` marks the knots at
    which the strategy fell back to a hat function, on `min_level` or a finer level.
    """
    check_choice("color", color, ("degree", "kink"))
    axes = _find_inputs(model, inputs)
    knots, degrees = model._domain.axes.to_user(model._grid().knots()), model.degrees_[:, axes]
    for axis, levels in model._domain.axes.levels.items():
        knots[:, axis] = levels.find(knots[:, axis])
    knots = knots[:, axes]
    ax = axes_or_new(ax)
    if len(axes) == 1:
        knots = np.column_stack([knots, model.levels_[:, axes]])
        ax.set(ylabel="level")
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
    _label_inputs(model, axes, ax)
    return ax


def plot_slice(
    model: Surrogate,
    inputs: Input | Sequence[Input] = 0,
    *,
    at: Sequence[float] | Mapping[Input, float] | None = None,
    f: Function | None = None,
    output: Output = 0,
    resolution: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the surrogate along one input, or over two.

    The other inputs are held `at` a point, or at the values in a dict; the default is the centre
    of the box, or the median of a distribution. If `f` is given it is drawn dashed, which calls it
    at every point of the picture: `resolution` per input, by default 401 for one and 101 for two.
    What the constraints forbid is left blank, and a region where f fails is hatched.
    """
    axes = _find_inputs(model, inputs)
    default = 401 if len(axes) == 1 else 101
    mesh, points = _mesh(model, axes, at, default if resolution is None else resolution)
    output = _check_output(model, output)
    is_allowed = _is_allowed(model, points)
    surrogate, truth = np.full((2, len(points)), np.nan)
    surrogate[is_allowed] = model._evaluate(*model._check_box(points[is_allowed]))[:, output]
    surrogate = surrogate.reshape(mesh[0].shape)
    if f is not None:
        truth[is_allowed] = _true_values(model, f, points[is_allowed])[:, output]

    ax, is_log = axes_or_new(ax), model._logs[output] & _spans_decades(surrogate)
    if len(axes) == 1:
        ax.plot(mesh[0], surrogate, label="surrogate")
        if f is not None:
            ax.plot(mesh[0], truth, "k--", linewidth=1, label="f")
            ax.legend()
        ax.set(ylabel=_output_label(model, output))
        if is_log:
            ax.set_yscale("log")
    else:
        # A plateau that sits on a contour level would come out in stripes of rounding error.
        low, high = to_model_values(np.array([np.nanmin(surrogate), np.nanmax(surrogate)]), is_log)
        margin = 0.01 * (high - low or abs(high) or 1)
        levels = to_user_values(np.linspace(low - margin, high + margin, 13), is_log)
        filled = ax.contourf(*mesh, surrogate, levels, norm="log" if is_log else None)
        label = _output_label(model, output, alone="surrogate")
        ax.figure.colorbar(
            filled, ax=ax, label=label, format="%.3g", ticks=levels[::2]
        ).minorticks_off()
        if f is not None:
            style: dict[str, Any] = {"colors": "k", "linestyles": "--", "linewidths": 0.7}
            ax.contour(*mesh, truth.reshape(surrogate.shape), filled.levels, **style)
            ax.plot([], [], "k--", linewidth=0.7, label="f")
            ax.legend(loc="upper right")
    _shade_failures(model, mesh, points, output, ax)
    _label_inputs(model, axes, ax)
    return ax


def plot_regimes(
    model: Surrogate,
    inputs: Input | Sequence[Input] | None = None,
    *,
    at: Sequence[float] | Mapping[Input, float] | None = None,
    output: Output = 0,
    resolution: int = 301,
    ax: "Axes | None" = None,
) -> "Axes":
    """Colour two inputs by `predict_regime`, under the contours of the surrogate.

    Along one input, the regimes are bands under its curve. The default is the first two inputs, or
    the only one. See `plot_slice` for `at`. A regime has the same colour in every slice.
    """
    axes, output = _find_inputs(model, inputs), _check_output(model, output)
    mesh, points = _mesh(model, axes, at, resolution)
    is_allowed, shape = _is_allowed(model, points), mesh[0].shape
    checked = model._check_box(points[is_allowed])
    regimes, values = np.full(shape, -1), np.full(shape, np.nan)
    regimes[is_allowed.reshape(shape)] = model._regimes(*checked)[:, output]
    values[is_allowed.reshape(shape)] = model._evaluate(*checked)[:, output]

    ax = axes_or_new(ax)
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    palette, handles = colormaps["Set3"], []
    for regime in np.unique(regimes[regimes >= 0]).tolist():
        colour = palette(regime % palette.N)
        # Each covers the later ones too, so that no gap opens where three meet.
        if len(axes) == 1:
            band = {"color": colour, "linewidth": 0, "transform": ax.get_xaxis_transform()}
            ax.fill_between(mesh[0], 0, 1, where=regimes >= regime, **band)
        else:
            ax.contourf(*mesh, 1.0 * (regimes >= regime), [0.5, 1.5], colors=[colour])
        handles.append(Patch(color=colour, label=str(regime)))
    ax.legend(handles=handles, title="regime", loc="upper left", bbox_to_anchor=(1, 1))
    _shade_failures(model, mesh, points, output, ax)
    if len(axes) == 1:
        ax.plot(mesh[0], values, color="0.3")
        ax.set(ylabel=_output_label(model, output))
        _label_inputs(model, axes, ax)
        return ax
    levels = np.unique(np.nanquantile(values, np.linspace(0.05, 0.95, 8)))
    lines = ax.contour(*mesh, values, levels, colors="0.3", linewidths=0.6, linestyles="-")
    ax.set_title(_output_label(model, output, alone=""))
    _label_inputs(model, axes, ax)
    ax.clabel(lines, fmt="%.3g", fontsize="small")
    return ax


def plot_validation(
    model: Surrogate, X: Any, y: Any, *, output: Output = 0, ax: "Axes | None" = None
) -> "Axes":
    """Draw predicted against true values, for rows that the model has not seen.

    The bars span two deviations, and rows that they miss are marked. Failed rows are left out.
    """
    predicted, deviations = (each.reshape(len(each), -1) for each in model.predict(X, True))
    output, true = _check_output(model, output), model._read_true_values(y, allow_failed=True)
    if len(true) != len(predicted):
        raise ValueError(f"X has {len(predicted)} rows, but y has {len(true)}. Give one per row.")
    table = np.array([each[:, output] for each in (true, predicted, deviations)])
    true, predicted, deviations = table[:, np.isfinite(table).all(axis=0)]
    if len(true) == 0:
        raise ValueError("No row has both a finite value and a prediction. Check y and the bounds.")
    rounding = 1e-12 * np.abs(true) if model._logs[output] else 1e-12 * np.abs(true).max()
    covered = np.abs(predicted - true) <= 2 * deviations + rounding

    ax = axes_or_new(ax)
    ends = [min(true.min(), predicted.min()), max(true.max(), predicted.max())]
    ax.plot(ends, ends, color="0.6", linewidth=0.8, zorder=0)
    groups = [(covered, "within", "tab:blue"), (~covered, "beyond", "tab:red")]
    size = float(np.clip(3000 / len(true), 3, 18))
    for members, place, colour in groups:
        label = f"{place} 2 deviations ({members.mean():.0%})"
        ax.scatter(true[members], predicted[members], size, colour, label=label, linewidths=0)
    barred = slice(None, None, 1 + (len(true) - 1) // _MAX_ERROR_BARS)
    lows, highs = predicted - 2 * deviations, predicted + 2 * deviations
    if model._logs[output]:
        factors = np.exp(2 * deviations / predicted)
        lows, highs = predicted / factors, predicted * factors
        if _spans_decades(ends):
            ax.set(xscale="log", yscale="log")
    ax.vlines(true[barred], lows[barred], highs[barred], "0.6", linewidth=0.6, zorder=0)
    subject = _output_label(model, output)
    ax.set(xlabel=f"true {subject}", ylabel=f"predicted {subject}")
    title = f"RMS error {rms(predicted - true):.2g}"
    ax.legend(title=title, loc="upper left", fontsize="small", handletextpad=0)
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
    ax = axes_or_new(ax)
    from matplotlib.ticker import LogLocator

    for output, column in enumerate(errors.T):
        name = label if n_outputs == 1 else f"{label or ''} {_output_label(model, output)}".strip()
        if model._logs[output] and not model._logs.all():
            name = f"{name} (relative)"
        ax.plot(history["n_evals" if by_calls else "n_knots"], column, ".-", label=name)
    ax.set(xscale="log", yscale="log" if (errors > 0).any() else "linear")
    kind = "relative" if model._logs.all() else "RMS"
    ax.set(xlabel="calls of f" if by_calls else "knots", ylabel=f"estimated {kind} error")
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
    output: Output = 0,
    max_inputs: int = 20,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the first-order and total Sobol indices of the most important inputs as bars."""
    output = _check_output(model, output)
    first, total = (np.atleast_2d(each)[output] for each in model.sobol_indices(distributions))
    shown = np.argsort(-total, kind="stable")[:max_inputs]
    places = np.arange(len(shown))
    ax = axes_or_new(ax)
    ax.barh(places - 0.2, first[shown], 0.4, label="first order")
    ax.barh(places + 0.2, total[shown], 0.4, label="total order")
    ax.set_yticks(places, [input_label(model, axis) for axis in shown])
    subject = _output_label(model, output, alone="")
    ax.set(
        xlabel="share of the variance" + f" of {subject}" * bool(subject),
        ylim=(1.12 * len(shown) - 0.4, -0.6),  # with room for the legend
    )
    ax.legend(loc="lower right", ncols=2)
    return ax


def _find_inputs(model: Surrogate, inputs: Any) -> list[int]:
    n_inputs = model._grid().box.n_inputs
    if inputs is None:
        return list(range(min(n_inputs, 2)))
    keys = list(inputs) if np.ndim(inputs) else [inputs]
    axes = [find_input(key, n_inputs, model._names()) for key in keys]
    if len(set(axes)) != len(axes) or len(axes) not in (1, 2):
        raise ValueError(f"inputs must name 1 or 2 different inputs, got {inputs!r}.")
    return axes


def _held_point(model: Surrogate, at: Any) -> Array:
    domain = model._domain
    centre = domain.box.low / 2 + domain.box.high / 2
    for axis, density in enumerate(domain.densities):
        if density is not None:
            centre[axis] = density.quantiles(np.array(0.5))
    point = domain.axes.to_user(centre[None])[0]
    if isinstance(at, Mapping):
        for key, value in at.items():
            point[find_input(key, len(point), model._names())] = code_of(value)
    elif at is not None:
        if np.shape(np.array(at, dtype=object)) != point.shape:
            raise ValueError(f"at must be a dict or hold {len(point)} numbers, got {at!r}.")
        point[:] = [code_of(value) for value in at]
    return point


def _mesh(
    model: Surrogate, axes: list[int], at: Any, resolution: int
) -> tuple[Sequence[Array], Array]:
    """Return a mesh over some inputs that is even in model coordinates, and its whole points.

    Along an input with levels, the mesh has a strip for each, around its number.
    """
    count, domain = check_integer("resolution", resolution, 2), model._domain
    ends = np.array([domain.box.low, domain.box.high])
    for axis in axes:
        if (density := domain.densities[axis]) is not None:
            likely = density.quantiles(np.array([_UNSEEN_TAIL, 1 - _UNSEEN_TAIL]))
            ends[:, axis] = np.where(domain.is_cut[:, axis], likely, ends[:, axis])
    entries = domain.axes.to_user(np.linspace(ends[0], ends[1], count)).T
    places = entries.copy()
    for axis, levels in domain.axes.levels.items():
        places[axis] = np.linspace(-0.499, len(levels) - 0.501, count)
        entries[axis] = levels.codes[np.rint(places[axis]).astype(np.int64)]
    points = np.tile(_held_point(model, at), (count ** len(axes), 1))
    points[:, axes] = np.column_stack([each.ravel() for each in np.meshgrid(*entries[axes])])
    return np.meshgrid(*places[axes]), points


def _is_allowed(model: Surrogate, points: Array) -> Array:
    if (constraints := model._domain.constraints) is None:
        return np.ones(len(points), bool)
    if not (is_allowed := constraints.surely_hold(points)).any():
        raise ValueError("The constraints forbid this whole slice. Choose another with at=.")
    return is_allowed


def _shade_failures(
    model: Surrogate, mesh: Sequence[Array], points: Array, output: int, ax: "Axes"
) -> None:
    if (failures := model._failures) is None:
        return
    mapped = model._domain.axes.clipped_to_model(points)
    fails = failures.in_region(mapped, failures.groups[output]) & _is_allowed(model, points)
    if not fails.any():
        return
    if len(mesh) == 1:
        band: dict[str, Any] = {"linewidth": 0, "transform": ax.get_xaxis_transform()}
        ax.fill_between(mesh[0], 0, 1, where=fails, facecolor="0.9", hatch="//", alpha=0.7, **band)
    else:
        inside = 1.0 * fails.reshape(mesh[0].shape)
        ax.contourf(*mesh, inside, [0.5, 1.5], colors=["0.9"], hatches=["//"], alpha=0.8)
    x, *y = (float(np.median(each.ravel()[fails])) for each in mesh)
    coordinates: Any = "data" if y else ("data", "axes fraction")
    ax.annotate(
        "f fails", (x, y[0] if y else 0.9), xycoords=coordinates, ha="center", backgroundcolor="w"
    )


def _true_values(model: Surrogate, f: Function, points: Array) -> Array:
    names = model._names()
    with open_function(f) as (function, store):
        return evaluate_at(
            function,
            points,
            store,
            skip_failures=True,
            input_names=None if names is None else list(names),
            output_names=model._output_names(),
            levels=model._domain.axes.levels,
        )


def _check_output(model: Surrogate, output: Output) -> int:
    n_outputs = model._grid().n_outputs
    if isinstance(output, str):
        return find_output(output, n_outputs, model._output_names())
    return check_integer("output", output, 0, n_outputs - 1)


def _output_label(model: Surrogate, output: int, alone: str = "value") -> str:
    """Return an output's name. `alone` stands for a single output without one."""
    if (names := model._output_names()) is not None:
        return names[output]
    return alone if len(model._logs) == 1 else name_output(output, None)


def _label_inputs(model: Surrogate, axes: list[int], ax: "Axes") -> None:
    for axis, side in zip(axes, "xy", strict=False):
        ax.set(**{f"{side}label": input_label(model, axis)})
        if (levels := model._domain.axes.levels.get(axis)) is not None:
            shown = range(0, len(levels), 1 + len(levels) // _MAX_TICKS)
            getattr(ax, f"set_{side}ticks")(shown, [str(levels.labels[i]) for i in shown])
        curve = model._domain.axes.curves[axis]
        is_log = curve.kind == "log" and curve.origin == 0 and curve.scale > 0
        if is_log and _spans_decades(getattr(ax.dataLim, f"interval{side}")):
            ax.set(**{f"{side}scale": "log"})


def _spans_decades(values: Any) -> bool:
    return bool(np.nanmax(values) > _RATIO_FOR_LOG * np.nanmin(values))
