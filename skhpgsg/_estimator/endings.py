"""Tell the user how a fit of a function ended, if not as they asked."""

from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._branches.learner import BranchLearner
from .._branches.learning import MAX_OUTPUTS
from .._core.history import BORDER, EARLIER, GRID, KNOWN
from .._core.jit import Array
from .._core.known import CARRIED
from .._core.ledger import finite_rows, rows_not_among, worked_rows
from .._core.norms import extremes, rms
from .._core.outputs import name_output
from .._core.warn import warn
from .._loop.run import Run
from .._loop.validation import for_grid, to_confirm
from .._sampling.messages import describe_failure, describe_point
from .._tables.coverage import MUCH_UNSEEN, Coverage
from ..exceptions import AccuracyWarning, EvaluationError, FailedPointsWarning
from .bounds import name_input
from .messages import list_some
from .sentinels import check_for_sentinels

_REMEDIES = {
    "max_evals": "the budget of max_evals calls is spent. Raise max_evals (warm_start=True keeps "
    "the calls made), raise w_max, or set w_max=0 to spend a budget on purpose",
    "q_max": "some knots reached the level sum q_max, as they do at a jump or a singularity. "
    "Raise q_max or w_max, or accept the error near those knots",
    "resolution": "some knots came as close together as doubles allow, as they do at a jump or a "
    "singularity. Raise w_max, or shift bounds that are narrow and far from 0",
}
_ONLY_NOISE = (
    " An output that is nothing but noise, such as the residual of a balance, takes calls from the "
    "others: leave it out."
)
_ONLY_KNOTS = (
    " Only knots failed, and no random point. Their inputs are often equal, or at the middle or an "
    'end of their bounds, so look for 0/0 there. Mend that in f, or set branches="auto", which '
    "needs few knots."
)
_MANY_FAILURES = 0.1  # of the calls
_NOT_A_NUMBER = 'return NaN in its place, and set on_error="skip"'
# With this many scattered rows, in all and per call, learning from them gains several times.
_MANY_ROWS, _MANY_PER_CALL = 20, 0.5
_ROWS_TO_TELL, _POINTS = 8, 256  # so many space-filling rows would show a large unseen part
_ROWS_FOR_A_RANGE = 4  # they span two deviations on average


def report_ending(
    run: Run, input_names: Sequence[str] | None, last_exception: BaseException | None
) -> None:
    """Raise if the run gave no model, and warn of whatever fell short."""
    n_calls = len(run.ledger)
    lost = run.ledger.points[run.ledger.are_abandoned(np.arange(n_calls))]
    failed = rows_not_among(run.ledger.failed_points(), lost)
    _check_warm_start(run)
    if not run.progress:
        raise EvaluationError("f failed at every knot. Raise q_max or max_evals.")
    if len(failed):
        cause = f" At one, {describe_failure(last_exception):.300}." if last_exception else ""
        advice = _ONLY_KNOTS * _do_only_knots_fail(run)
        is_partial = (worked_rows(run.ledger.values) & ~finite_rows(run.ledger.values)).any()
        warn(
            f"f failed at {len(failed)} of {n_calls} points"
            f"{', in some or all of its outputs' * bool(is_partial)}, such as x = "
            f"{describe_point(failed[0], input_names, run.axes.levels)}.{cause} failed_points_ "
            f"lists them, and predict_failure says where f is likely to fail.{advice}",
            FailedPointsWarning,
        )
    if len(lost):
        _report_abandoned(run, lost)
    if (is_empty := run.loop.problem.history.never_worked).any():
        output = name_output(int(is_empty.argmax()), run.ledger.output_names)
        warn(
            f"f never gave a value for {output}. The predictions of such an output mean nothing, "
            "and its error_estimate_ is NaN. Mend f, or leave that output out.",
            FailedPointsWarning,
        )
    if run.stop_reason == "noise":
        noise = run.loop.grid.builder.noise
        warn(
            f"f is noisy{_describe_noise(noise, run)}, so refinement stopped after {n_calls} "
            "calls: more would only follow the noise. Make f more exact (more samples or digits, "
            "a tighter tolerance), set w_max to a few times the noise, or average it out with "
            "HPSparseGridRegressor().fit(X, y)." + _ONLY_NOISE * (run.rows.n_outputs > 1),
            ConvergenceWarning,
        )
    elif run.stop_reason == "max_evals" and _is_only_unconfirmed(run):
        warn(
            f"Refinement stopped short of w_max after {n_calls} calls: the surrogate expects to be "
            "within it, but the budget ended before fresh points could confirm that. Raise "
            "max_evals by a few dozen (warm_start=True keeps the calls made), or set w_max=0.",
            ConvergenceWarning,
        )
    elif run.stop_reason in _REMEDIES and not run.settings.spends_budget:
        warn(
            f"Refinement stopped short of w_max after {n_calls} calls: "
            f"{_REMEDIES[run.stop_reason]}.",
            ConvergenceWarning,
        )
    check_for_sentinels(run.ledger.values, run.ledger.output_names, _NOT_A_NUMBER)
    _check_variation(run)
    _check_gain(run)
    _check_inputs(run, input_names)
    _check_labels(run, input_names)
    _check_coverage(run)
    _suggest_branches(run)


def _do_only_knots_fail(run: Run) -> bool:
    """Say whether a plain grid has lost many calls on planes or lines, which have no volume."""
    history = run.loop.problem.history
    of_others = history.worked[history.origins >= BORDER]  # beside a failure, or anywhere
    if run.settings.branches or len(of_others) < _ROWS_TO_TELL or not of_others.all():
        return False
    n_failed = np.count_nonzero(~history.worked[history.origins == GRID])
    return bool(n_failed >= _MANY_FAILURES * len(run.ledger))


def _is_only_unconfirmed(run: Run) -> bool:
    """The rows that were to confirm a claim may have refuted it."""
    state = run.loop.state
    return state.is_confirming and bool((state.least_errors <= run.loop.problem.tolerance).all())


def _report_abandoned(run: Run, lost: Array) -> None:
    n_in_region = np.count_nonzero(
        ~run.loop.problem.region.is_promising(run.rows.model_points(lost))
    )
    region = (
        f" Of these, {n_in_region} lie in a region that gave no value. It is treated as one where "
        "f fails: the surrogate is a guess there, and error_estimate_ and statistics leave it out. "
        "predict_failure shows it. If those jobs only needed more time, run them again, tell their "
        "values, and go on with warm_start=True."
    )
    warn(
        f"{len(lost)} of {len(run.ledger)} points were abandoned, and failed_points_ lists them."
        + region * bool(n_in_region),
        FailedPointsWarning,
    )


def _check_variation(run: Run) -> None:
    """A fit that ends by itself has tested a constant at many points, but a budget may end it."""
    history = run.loop.problem.history
    n_rows = int(history.is_space_filling.sum())
    if run.stop_reason != "max_evals" or not 0 < n_rows < to_confirm(run.loop.problem):
        return
    if not history.spreads.any():
        share = 1 - 0.05 ** (1 / n_rows)  # escapes n rows with the chance (1 - share)^n = 5%
        warn(
            "f gave the same value at every point, so the surrogate is a constant. But f may "
            f"differ on up to {share:.0%} of the region, which error_estimate_ does not show. "
            "Raise max_evals, or give a known row at which it differs.",
            AccuracyWarning,
        )


def _check_gain(run: Run) -> None:
    """A fit that spends a budget has no w_max to miss, but may be of no use at all.

    Fresh points alone would not tell, since they all lie beside a narrow peak.
    """
    loop, history = run.loop, run.loop.problem.history
    typical = history.values[history.space_filling]
    if not run.settings.spends_budget or len(typical) < _ROWS_FOR_A_RANGE:
        return
    errors, ranges = loop.state.least_errors, np.diff(extremes(typical), axis=0)[0]
    if not (is_useless := (errors > ranges) & (ranges > loop.problem.thresholds.rounding)).any():
        return
    points, weights = loop.problem.region.reference(_POINTS)
    predicted = loop.learners.predict(points, loop.state.leaders)
    is_useless &= errors > rms(predicted - weights @ predicted, weights) / 2
    n_excused = len(errors) // 2 if len(errors) > MAX_OUTPUTS else 0  # a curve has quiet parts
    if is_useless.sum() > n_excused:
        output = int(is_useless.argmax())
        warn(
            f"The estimated error of {name_output(output, run.ledger.output_names)}, "
            f"{errors[output]:.2g}, exceeds the whole range of its values at typical points, "
            f"{ranges[output]:.2g}. So the surrogate may be worse than a constant. If f is extreme "
            'at an edge or in a tail, narrow the bounds or set output_scale="log". Otherwise raise '
            "max_evals" + ', or set branches="auto"' * (run.settings.branches is None) + ".",
            AccuracyWarning,
        )


def _check_inputs(run: Run, input_names: Sequence[str] | None) -> None:
    """A grid begins with two knots along each input in turn, and a budget may end before that."""
    history, box = run.loop.problem.history, run.loop.problem.region.box
    is_idle = (np.ptp(history.points[history.was_tried], axis=0) == 0) & (box.low < box.high)
    is_idle &= run.stop_reason == "max_evals"
    if run.settings.spends_budget and is_idle.any():  # any other fit says that it stopped short
        names = [name_input(axis, input_names) for axis in np.flatnonzero(is_idle).tolist()]
        warn(
            f"The budget ended before any call varied {list_some(names)}. The surrogate ignores "
            "such inputs, and its deviation and Sobol indices do not show whether they matter. "
            f"Raise max_evals to {3 * box.n_inputs + 1} or more.",
            AccuracyWarning,
        )


def _check_labels(run: Run, input_names: Sequence[str] | None) -> None:
    """Labels have no neighbours, so no other row speaks for one that has none."""
    history, region = run.loop.problem.history, run.loop.problem.region
    rows = history.given[history.was_tried]
    for axis, levels in run.axes.levels.items():
        is_unseen = ~np.isin(levels.codes, rows[:, axis]) & (not levels.is_ordered)
        if is_unseen.any() and region.constraints is not None:
            allowed = region.allowed_pool([0], _POINTS)[0]
            is_unseen &= np.isin(np.arange(len(levels)), levels.at(allowed[:, axis]))
        if is_unseen.any():
            labels = [repr(levels.labels[each]) for each in np.flatnonzero(is_unseen)]
            warn(
                f"f was never called with {list_some(labels)} for {name_input(axis, input_names)}. "
                "There the surrogate is a guess. Raise max_evals.",
                AccuracyWarning,
            )
            return


def _check_coverage(run: Run) -> None:
    """Values from a smaller region can use up the budget, and leave none to test the rest."""
    history, region = run.loop.problem.history, run.loop.problem.region
    n_earlier = int(np.count_nonzero(history.origins == EARLIER))
    if n_earlier == 0 or history.is_space_filling.sum() >= _ROWS_TO_TELL:
        return
    box = region.box
    coverage = Coverage.of(history.points, np.column_stack([box.low, box.high]))
    if (unseen := coverage.unseen_share(region.reference(_POINTS)[0])) > MUCH_UNSEEN:
        warn(
            f"The {n_earlier} values of an earlier fit count towards max_evals, but leave about "
            f"{unseen:.0%} of the present region unseen. There the surrogate is a guess, and "
            "error_estimate_ may be far too low. Raise max_evals.",
            AccuracyWarning,
        )


def _describe_noise(noise: Array | None, run: Run) -> str:
    if noise is None or not (noise > 0).any():
        return ""
    names = run.ledger.output_names
    sizes = [
        f"{size:.2g}"
        + " of its value" * bool(is_log)
        + f" in {name_output(output, names)}" * (len(noise) > 1)
        for output, (size, is_log) in enumerate(zip(noise, run.rows.logs(), strict=True))
        if size > 0
    ]
    return f" (deviation about {', '.join(sizes)})"


def _n_off_the_grid(run: Run, origin: int) -> int:
    """Count the rows of that origin which a plain grid at the end of its budget could not learn."""
    loop, history = run.loop, run.loop.problem.history
    rows = (history.origins == origin) & history.worked
    if loop.others or run.stop_reason != "max_evals" or not rows.any():
        return 0
    inside = np.flatnonzero(rows & run.axes.holds(history.given))
    return len(np.setdiff1d(inside, history.find(loop.grid.builder.freeze()[0].knots())))


def _check_warm_start(run: Run) -> None:
    n_unused = _n_off_the_grid(run, EARLIER) * (CARRIED not in run.known.numbers)
    if n_unused > len(run.ledger) / 4 + 2 * for_grid(len(run.ledger)):  # any fit has such rows
        problem = (
            f"{n_unused} of the {len(run.ledger)} values kept by warm_start, or taken from the "
            "cache of an asynchronous fit, do not suit the new settings, but count towards "
            f"max_evals. Raise max_evals by {n_unused} to get the model of a fresh fit."
        )
        centre = run.loop.grid.builder.box.centre[None]
        if run.loop.problem.history.find(centre)[0] < 0:
            raise ValueError(f"{problem} The values are still kept.")
        warn(problem, ConvergenceWarning)


def _suggest_branches(run: Run) -> None:
    n_rows = _n_off_the_grid(run, KNOWN) + _n_off_the_grid(run, EARLIER) * (
        CARRIED in run.known.numbers
    )
    is_many = n_rows >= max(_MANY_ROWS, _MANY_PER_CALL * run.loop.grid.builder.n_knots)
    if is_many and run.settings.branches is None and BranchLearner.suits(run.region.box):
        warn(
            f"{n_rows} earlier runs lie off the grid's knots, so they could only show it "
            'where to refine. Set branches="auto" to learn from them, which gains far more.'
        )
