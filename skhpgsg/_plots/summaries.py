"""Pictures that sum a fit up: its errors, its convergence and its Sobol indices."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.norms import rms
from .._estimator.surrogate import Surrogate
from .canvas import Output, axes_or_new, check_output, input_label, output_label, spans_decades

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ERROR_BARS = 300


def plot_validation(
    model: Surrogate, X: Any, y: Any, *, output: Output = 0, ax: "Axes | None" = None
) -> "Axes":
    """Draw predicted against true values, for rows that the model has not seen.

    The bars span two deviations, and rows that they miss are marked. Failed rows are left out.
    """
    predicted, deviations = (each.reshape(len(each), -1) for each in model.predict(X, True))
    output, true = check_output(model, output), model._read_true_values(y, allow_failed=True)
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
        if spans_decades(ends):
            ax.set(xscale="log", yscale="log")
    ax.vlines(true[barred], lows[barred], highs[barred], "0.6", linewidth=0.6, zorder=0)
    subject = output_label(model, output)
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
        name = label if n_outputs == 1 else f"{label or ''} {output_label(model, output)}".strip()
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
    output = check_output(model, output)
    first, total = (np.atleast_2d(each)[output] for each in model.sobol_indices(distributions))
    shown = np.argsort(-total, kind="stable")[:max_inputs]
    places = np.arange(len(shown))
    ax = axes_or_new(ax)
    ax.barh(places - 0.2, first[shown], 0.4, label="first order")
    ax.barh(places + 0.2, total[shown], 0.4, label="total order")
    ax.set_yticks(places, [input_label(model, axis) for axis in shown])
    subject = output_label(model, output, alone="")
    ax.set(
        xlabel="share of the variance" + f" of {subject}" * bool(subject),
        ylim=(1.12 * len(shown) - 0.4, -0.6),  # with room for the legend
    )
    ax.legend(loc="lower right", ncols=2)
    return ax
