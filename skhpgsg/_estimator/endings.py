"""Tell the user how a fit of a function ended, if not as they asked."""

from collections.abc import Sequence

from sklearn.exceptions import ConvergenceWarning

from .._core.jit import Array
from .._core.ledger import finite_rows, row_keys
from .._core.outputs import name_output
from .._core.warn import warn
from .._run.arena import can_race
from .._run.run import Run
from .._sampling.sampler import describe_point
from ..exceptions import EvaluationError, FailedPointsWarning

_REMEDIES = {
    "max_evals": "the budget of max_evals calls is spent. Raise max_evals (warm_start=True keeps "
    "the calls made), raise w_max, or set w_max=0 to spend a budget on purpose",
    "q_max": "some knots reached the level sum q_max, as they do at a jump or a singularity. "
    "Raise q_max or w_max, or accept the error near those knots",
    "resolution": "some knots came as close together as doubles allow, as they do at a jump or a "
    "singularity. Raise w_max, or shift bounds that are narrow and far from 0",
}
# With this many scattered rows, in all and per call, learning from them gains several times.
_MANY_ROWS, _MANY_PER_CALL = 20, 0.5


def report_ending(run: Run, input_names: Sequence[str] | None) -> None:
    """Raise if the run gave no model, and warn of whatever fell short."""
    n_calls, failed = len(run.ledger), run.ledger.failed_points()
    n_unused = n_calls - run.budget.n_used
    if run.stop_reason == "max_evals" and n_unused > n_calls / 4 and not (run.race and run.history):
        problem = (
            f"{n_unused} of the {n_calls} values kept by warm_start do not suit the new settings, "
            f"but count towards max_evals. Raise max_evals by {n_unused} to get the model that a "
            "fresh fit would give."
        )
        if not run.history:
            raise ValueError(f"{problem} The values are still kept.")
        warn(problem, ConvergenceWarning)
    if not run.history:
        raise EvaluationError("f failed at every knot. Raise q_max or max_evals.")
    if len(failed):
        warn(
            f"f failed at {len(failed)} of {n_calls} points, such as x = "
            f"{describe_point(failed[0], input_names)}. failed_points_ lists them; near them the "
            "surrogate is a guess.",
            FailedPointsWarning,
        )
    if run.stop_reason == "noise":
        noise = None if run.builder is None else run.builder.noise
        warn(
            f"f is noisy{_describe_noise(noise, run)}, so refinement stopped after {n_calls} "
            "calls: more would only follow the noise. Make f more exact (more samples or digits, "
            "a tighter tolerance), set w_max to a few times the noise, or average it out with "
            "HPSparseGridRegressor().fit(X, y).",
            ConvergenceWarning,
        )
    elif run.stop_reason in _REMEDIES and not run.settings.spends_budget:
        warn(
            f"Refinement stopped short of w_max after {n_calls} calls: "
            f"{_REMEDIES[run.stop_reason]}.",
            ConvergenceWarning,
        )
    _suggest_branches(run)


def _describe_noise(noise: Array | None, run: Run) -> str:
    if noise is None or not (noise > 0).any():
        return ""
    names = run.ledger.output_names
    sizes = [
        f"{size:.2g}"
        + " of its value" * bool(is_log)
        + f" in {name_output(output, names)}" * (len(noise) > 1)
        for output, (size, is_log) in enumerate(zip(noise, run.logs(), strict=True))
        if size > 0
    ]
    return f" (deviation about {', '.join(sizes)})"


def _suggest_branches(run: Run) -> None:
    if not len(run.known) or run.settings.branches is not None or run.builder is None:
        return
    grid, values = run.builder.freeze()
    rows = run.known.select(run.axes.holds(run.known.points) & finite_rows(run.known.values))
    n_scattered = len(set(row_keys(rows.points)) - set(row_keys(run.axes.to_user(grid.knots()))))
    if (
        run.stop_reason == "max_evals"
        and n_scattered >= max(_MANY_ROWS, _MANY_PER_CALL * len(values))
        and can_race(run.box)
    ):
        warn(
            f"{n_scattered} earlier runs lie off the grid's knots, so they could only show it "
            'where to refine. Set branches="auto" to learn from them, which gains far more.'
        )
