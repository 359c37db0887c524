"""Pictures over one or two inputs: the knots, the values and the regimes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.jit import Array
from .._core.levels import code_of
from .._core.outputs import to_model_values, to_user_values
from .._estimator.domain import find_input
from .._estimator.parameters import check_choice, check_integer
from .._estimator.surrogate import Surrogate
from .._sampling.cache import open_function
from .._sampling.calling import Function
from .._sampling.points import evaluate_at
from .canvas import (
    Input,
    Output,
    axes_or_new,
    check_output,
    input_label,
    output_label,
    spans_decades,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNSEEN_TAIL = 1e-4  # of an input's distribution, at each open end of a slice
_MAX_TICKS = 21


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
    knots = model._domain.axes.to_user(model._grid().knots()[model._has_value()])
    degrees = model.degrees_[:, axes]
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
        shades = colormaps["viridis"](np.linspace(0, 0.9, highest.max(initial=0) + 1))
        groups = [(highest == each, str(each), shades[each]) for each in np.unique(highest)]
    else:
        kinked = ((degrees == 1) & (model.levels_[:, axes] >= max(min_level, 2))).any(axis=1)
        kinked &= model.get_params()["strategy"] in ("greedy", "kink")
        groups = [(~kinked, "other", "0.3"), (kinked, "kink", "tab:red")]
    size = float(np.clip(6000 / max(len(knots), 1), 1, 16))
    for members, label, shade in groups:
        ax.scatter(
            knots[members, 0], knots[members, 1], s=size, color=shade, label=label, linewidths=0
        )
    title = "degree" if color == "degree" else None
    if groups:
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
    output = check_output(model, output)
    is_allowed = _is_allowed(model, points)
    surrogate, truth = np.full((2, len(points)), np.nan)
    surrogate[is_allowed] = model._evaluate(*model._check_box(points[is_allowed]))[:, output]
    surrogate = surrogate.reshape(mesh[0].shape)
    if f is not None:
        truth[is_allowed] = _true_values(model, f, points[is_allowed])[:, output]

    ax, is_log = axes_or_new(ax), model._logs[output] & spans_decades(surrogate)
    if len(axes) == 1:
        ax.plot(mesh[0], surrogate, label="surrogate")
        if f is not None:
            ax.plot(mesh[0], truth, "k--", linewidth=1, label="f")
            ax.legend()
        ax.set(ylabel=output_label(model, output))
        if is_log:
            ax.set_yscale("log")
    else:
        # A plateau that sits on a contour level would come out in stripes of rounding error.
        low, high = to_model_values(np.array([np.nanmin(surrogate), np.nanmax(surrogate)]), is_log)
        margin = 0.01 * (high - low or abs(high) or 1)
        levels = to_user_values(np.linspace(low - margin, high + margin, 13), is_log)
        filled = ax.contourf(*mesh, surrogate, levels, norm="log" if is_log else None)
        label = output_label(model, output, alone="surrogate")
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
    axes, output = _find_inputs(model, inputs), check_output(model, output)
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
        ax.set(ylabel=output_label(model, output))
        _label_inputs(model, axes, ax)
        return ax
    levels = np.unique(np.nanquantile(values, np.linspace(0.05, 0.95, 8)))
    lines = ax.contour(*mesh, values, levels, colors="0.3", linewidths=0.6, linestyles="-")
    ax.set_title(output_label(model, output, alone=""))
    _label_inputs(model, axes, ax)
    ax.clabel(lines, fmt="%.3g", fontsize="small")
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
    domain, box = model._domain, model._grid().box
    centre = box.low / 2 + box.high / 2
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
    box = model._grid().box  # a fit of data may be continued far beyond it
    ends = np.array([box.low, box.high])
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


def _label_inputs(model: Surrogate, axes: list[int], ax: "Axes") -> None:
    for axis, side in zip(axes, "xy", strict=False):
        ax.set(**{f"{side}label": input_label(model, axis)})
        if (levels := model._domain.axes.levels.get(axis)) is not None:
            shown = range(0, len(levels), 1 + len(levels) // _MAX_TICKS)
            getattr(ax, f"set_{side}ticks")(shown, [str(levels.labels[i]) for i in shown])
        curve = model._domain.axes.curves[axis]
        is_log = curve.kind == "log" and curve.origin == 0 and curve.scale > 0
        if is_log and spans_decades(getattr(ax.dataLim, f"interval{side}")):
            getattr(ax, f"set_{side}scale")("log", subs=(2, 5))  # more labels would overlap
