"""A fit of rows of data: read them, set the outliers aside, and describe the chosen model."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from sklearn.utils.validation import check_array, check_X_y, validate_data

from .._core.frame import Frame
from .._core.jit import Array
from .._core.levels import Levels, label_of
from .._core.norms import untested_error
from .._core.outputs import (
    find_logs,
    find_not_positive,
    name_output,
    to_model_values,
    to_user_values,
)
from .._core.warn import warn
from .._levels import Categorical
from .._plateaus.detection import with_plateaus
from .._plateaus.predictor import with_model
from .._regression.sample import merge_repeats
from .._tables.choice import fit_table
from .._tables.continuation import Continued
from .._tables.coverage import Coverage, never_together, ranges_of, unseen_error
from .._tables.decades import columns_over_decades, fits_better
from .._tables.margins import plan_beyond, with_margin
from .._tables.models import Table
from .._tables.outliers import far_rows, wrong_values_in
from .._tables.predictor import WithAddedError
from .._tables.validation import MIN_ROWS, FewPlaces
from ..exceptions import AccuracyWarning
from . import evidence
from .attributes import describe_fit
from .bounds import Names, check_n_inputs, name_input
from .columns import (
    as_met,
    check_no_objects,
    describe_unreadable,
    find_categories,
    levels_of,
    point_out_times,
    with_categories,
)
from .domain import Domain, read_domain
from .function_fit import FunctionSurrogate
from .levels import encode, matched, unknown_level
from .messages import list_some
from .parameters import check_auto_or_count, check_output_scale, check_settings, is_auto
from .rows import column_names
from .sentinels import check_for_sentinels

_HARMLESS_EXCESS = 0.01  # of the box's width, by which a row may be clipped without a word


class Rows(NamedTuple):
    """Distinct rows in the user's units, with a code in place of each label."""

    X: Array
    Y: Array
    weights: Array
    numbers: Array  # by row that was given: its place here, or -1

    def without(self, is_dropped: Array) -> tuple["Rows", Array]:
        """Also returns the numbers by which the user knows the dropped rows."""
        places = np.append(np.where(is_dropped, -1, np.cumsum(~is_dropped) - 1), -1)
        dropped = np.flatnonzero(np.append(is_dropped, False)[self.numbers])
        X, Y, weights = (each[~is_dropped] for each in (self.X, self.Y, self.weights))
        return Rows(X, Y, weights, places[self.numbers]), dropped


def fit_data(
    estimator: FunctionSurrogate,
    columns: FunctionSurrogate,
    X: Any,
    y: Any,
    sample_weight: Any,
    bounds: Any,
) -> dict[str, Any]:
    """Return the fitted attributes. `columns` is a blank estimator, on which X is validated."""
    settings, parameters = check_settings(estimator), vars(estimator)
    if settings.find_breakpoints:
        raise ValueError(
            'breakpoints="auto" searches with calls of a function, which a fit of data does '
            "not have. Give the known breakpoints, or None."
        )
    for name, table in (("X", X), ("y", y)):
        if isinstance(table, Mapping) and not issparse(table):
            raise TypeError(f"{name} is a dict of columns. Give pandas.DataFrame({name}).")
    scale, labels = check_output_scale(estimator.output_scale), column_names(y)
    categories = find_categories(X, parameters["categorical_features"], column_names(X))
    levels = {axis: each._levels() for axis, each in categories.items()}
    if bounds is not None and np.ndim(X) == 2:
        bounds = with_categories(bounds, categories, column_names(X))
        levels |= levels_of(bounds, column_names(X))
    X, Y = _read_or_explain(columns, X, y, levels)
    settings.check_n_outputs(Y.shape[1])
    logs, weights = find_logs(scale, Y.shape[1], labels), _check_weights(sample_weight, len(X))
    Y = np.where(weights[:, None] > 0, Y, 1)
    _check_are_positive(Y, logs, labels)
    limits = check_penalty_and_size(parameters)

    def table_of(rows: Rows, domain: Domain) -> Table:
        X, Y = domain.axes.clipped_to_model(rows.X), to_model_values(rows.Y, logs)
        return Table(domain.box, X, Y, rows.weights, settings, *limits)

    rows = Rows(*merge_repeats(X, Y, weights))
    is_measured = ~np.isin(np.arange(X.shape[1]), list(levels))
    is_far = far_rows(rows.X[:, is_measured]) if bounds is None else np.zeros(len(rows.X), bool)
    near, far = rows.without(is_far)
    plain, names = _find_domain(estimator, near.X, bounds, levels, columns._names())
    domain = plain.with_logarithms(columns_over_decades(near.X, plain.axes.low, plain.axes.high))
    table = table_of(near, domain)
    rows, wrong = near.without(wrong_values_in(table.box, table.X, table.Y, table.weights))
    _warn_of_outliers(far, wrong)
    check_for_sentinels(rows.Y, labels, "drop those rows")
    evidence.check_branches_can_serve(settings, domain.box)

    table = table_of(rows, domain)
    if domain is not plain and not fits_better(table, straight := table_of(rows, plain)):
        table, domain = straight, plain
    wider = domain
    if bounds is None and estimator.out_of_bounds == "clip":
        wider = domain.widened(with_margin(domain.axes.to_model(near.X)))
    attributes = _describe_choice(table, rows.Y, (domain, wider), logs, (names, labels))
    return attributes | {"outliers_": np.union1d(far, wrong)}


def check_penalty_and_size(parameters: Mapping[str, Any]) -> tuple[float | None, int | None]:
    alpha = None if is_auto(parameters["alpha"]) else parameters["alpha"]
    if alpha is not None and not (isinstance(alpha, Real) and 0 <= float(alpha) < np.inf):
        raise ValueError(f'alpha must be "auto" or a finite number >= 0, got {alpha!r}.')
    max_knots = check_auto_or_count("max_knots", parameters["max_knots"])
    return None if alpha is None else float(alpha), max_knots


def _read_or_explain(
    columns: FunctionSurrogate, X: Any, y: Any, levels: dict[int, Levels]
) -> tuple[Array, Array]:
    """Add to scikit-learn's errors which column or entry is the cause."""
    try:
        return _read_numbers(columns, X, y, levels)
    except TypeError:
        check_no_objects(X)
        raise
    except ValueError as error:
        for note in describe_unreadable(X, y, levels):
            error.add_note(note)
        raise


def _read_numbers(
    columns: FunctionSurrogate, X: Any, y: Any, levels: dict[int, Levels]
) -> tuple[Array, Array]:
    if levels:
        validate_data(columns, X, y, skip_check_array=True)
        X = encode(X, levels, columns.n_features_in_)
        X, y = check_X_y(X, y, dtype=np.float64, multi_output=True, y_numeric=True)
    else:
        table = X
        X, y = validate_data(columns, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        point_out_times(table)
    check_n_inputs(X.shape[1])
    return X, check_array(y, dtype=np.float64, ensure_2d=False, input_name="y").reshape(len(X), -1)


def _find_domain(
    estimator: FunctionSurrogate, X: Array, bounds: Any, levels: dict[int, Levels], names: Names
) -> tuple[Domain, Names]:
    seen = {axis: as_met(each, X[:, axis]) for axis, each in levels.items()}
    given = _or_levels(ranges_of(X), seen) if bounds is None else bounds
    domain, names = read_domain(given, estimator.breakpoints, X.shape[1], names)
    domain = domain.with_even_levels()
    _check_rows_are_on_levels(X, domain, names)
    if estimator.out_of_bounds != "clip":
        _check_rows_are_inside(X, domain)
    elif bounds is not None and (outside := ~domain.axes.holds(X, _HARMLESS_EXCESS)).any():
        warn(
            f"{outside.sum()} row(s), such as {X[outside.argmax()].tolist()}, lie outside bounds. "
            "They are moved onto its border with their values, which distorts the fit unless y is "
            "constant out there. Drop those rows, or widen the bounds."
        )
    return domain, names


def _describe_choice(
    table: Table,
    Y: Array,
    domains: tuple[Domain, Domain],
    logs: Array,
    names: tuple[Names, Names],
) -> dict[str, Any]:
    """Fit a table in the first domain or the wider second. `Y` is in the user's units."""
    labels = None if names[1] is None else list(names[1])
    choice = fit_table(table._replace(output_names=labels), domains[1].box)
    if table.settings.branches and len(table.X) < MIN_ROWS and Frame.of(table.box).is_small:
        warn(
            f"branches needs {MIN_ROWS} distinct rows and there are {len(table.X)}, so this "
            "fit uses the grid alone. Give more rows, or set branches=None."
        )
    result, predictor, added = choice.grid, choice.predictor, choice.added
    grid, sizes, errors = result.interpolant, result.sizes, result.errors.copy()
    if (pair := never_together(table.box, table.X)) is not None:
        _warn_of_unseen_interactions(pair, names[0])
        added = np.hypot(added, unseen_error(predictor, table.X))
    elif len(table.X) == 1:
        added = untested_error(table.Y[0])
    elif choice.few_places is not None:
        _warn_of_few_places(choice.few_places, len(table.X), names[0])
    predictor = WithAddedError(predictor, added) if added.any() else predictor
    total, domain = np.hypot(choice.errors, added), domains[grid.box is not table.box]
    answering = with_plateaus(predictor, table.X, Y, logs)
    if domains[1] is not domains[0]:
        beyond = plan_beyond(answering, table.X, choice.errors)
        total = np.hypot(total, beyond.errors)
        if (beyond.bounds.T != [grid.box.low, grid.box.high]).any():
            domain = domain.widened(beyond.bounds)
            answering = with_model(answering, Continued(predictor, domain.box))
    errors[result.best_round] = total
    own_shares = np.hypot(choice.own_errors, added) / np.where(total > 0, total, np.inf)
    return describe_fit(
        answering,
        grid,
        to_user_values(grid.predict(grid.knots()), logs),
        domain,
        logs,
        names,
        {"n_evals": 0 * sizes, "n_knots": sizes, "error_estimate": errors},
        result.best_round,
        Coverage.of(table.X, np.column_stack([table.box.low, table.box.high])),
    ) | {
        "_own_share": float(own_shares.max()),
        "n_evals_": 0,
        "stop_reason_": result.stop_reason,
        "converged_": result.stop_reason == "cross_validation",
        "failed_points_": np.empty((0, table.X.shape[1])),
    }


def _check_are_positive(Y: Array, logs: Array, labels: list[str] | None) -> None:
    if (found := find_not_positive(Y, logs)) is not None:
        raise ValueError(
            f'output_scale="log" needs positive values, but {name_output(found[1], labels)} is '
            f'{Y[found]} in row {found[0]} of y. Drop such rows, or set output_scale="linear".'
        )


def _or_levels(ranges: Array, categories: dict[int, Categorical]) -> list[Any]:
    return [categories.get(axis, pair) for axis, pair in enumerate(ranges)]


def _check_rows_are_on_levels(X: Array, domain: Domain, names: Names) -> None:
    for axis, levels in domain.axes.levels.items():
        if not (is_level := matched(levels, X[:, axis])[1]).all():
            label = label_of(X[is_level.argmin(), axis].item())
            raise unknown_level(levels, label, f"In X, {name_input(axis, names)}")


def _check_rows_are_inside(X: Array, domain: Domain) -> None:
    lowest, highest = domain.tolerant_bounds()
    if (outside := ((X < lowest) | (X > highest)).any(axis=1)).any():
        raise ValueError(
            f"Rows such as {X[outside.argmax()].tolist()} lie outside bounds. Widen the "
            'bounds, drop those rows, or set out_of_bounds="clip".'
        )


def _check_weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(
        sample_weight, dtype=np.float64, ensure_2d=False, input_name="sample_weight"
    )
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}. Give one per row, ({n_rows},).")
    if (weights < 0).any():
        raise ValueError("sample_weight has negative values. Give weights >= 0.")
    if not weights.any():
        raise ValueError("Sample weights must contain at least one non-zero number.")
    return weights


def _warn_of_outliers(far: Array, wrong: Array) -> None:
    findings = []
    if len(far):
        findings.append(
            f"{len(far)} row(s) of X lie hundreds of times further out than the rest, and were "
            f"left out of the fit and its bounds: {list_some(far.tolist())}. Transform those "
            "columns, or pass bounds."
        )
    if len(wrong):
        findings.append(
            f"{len(wrong)} row(s) of y are gross outliers, which the rows around them contradict, "
            f"and were left out of the fit: {list_some(wrong.tolist())}. Correct or drop them, or "
            "if they are right, add rows near them."
        )
    if findings:
        warn(" ".join([*findings, "outliers_ lists the rows."]))


def _warn_of_unseen_interactions(pair: tuple[int, int], names: Names) -> None:
    one, other = (name_input(axis, names) for axis in pair)
    warn(
        f"No row varies both {one} and {other}, as when inputs are varied one at a time. Their "
        "interaction is unseen, so away from the rows error_estimate_ is a guess. Add rows that "
        "vary the inputs together, such as a Latin hypercube.",
        AccuracyWarning,
    )


def _warn_of_few_places(few: FewPlaces, n_rows: int, names: Names) -> None:
    inputs = ", ".join(name_input(axis, names) for axis in few.axes)
    warn(
        f"The {n_rows} rows lie at only {few.n_places} distinct places in {inputs}, as runs or "
        "copies do. f may have a regime between those that no row shows, and the error may then "
        "be far above error_estimate_. Add rows at new places.",
        AccuracyWarning,
    )
