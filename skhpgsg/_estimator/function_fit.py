"""The fit of a function, which both estimators offer."""

import warnings
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import validate_data

from .._cache.identity import code_key
from .._core.ledger import Ledger
from .._run.run import Run
from .._sampling.cache import CachedFunction
from .._sampling.driver import drive
from .._sampling.sampler import describe_point
from ..exceptions import EvaluationError, FailedPointsWarning
from .domain import make_box, read_bounds
from .parameters import check_settings, is_auto
from .surrogate import Surrogate

_REMEDIES = {
    "max_evals": "the budget of max_evals calls is spent. Raise max_evals (warm_start=True keeps "
    "the calls made), raise w_max, or set w_max=0 to spend a budget on purpose",
    "q_max": "some knots reached the level sum q_max, as they do at a jump or a singularity. "
    "Raise q_max or w_max, or accept the error near those knots",
    "resolution": "some knots came as close together as doubles allow, as they do at a jump or a "
    "singularity. Raise w_max, or shift bounds that are narrow and far from 0",
}


class FunctionSurrogate(Surrogate):
    """The parameters of adaptive sampling, and the bookkeeping around a run."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"f": True, "bounds": True}

    def __init__(
        self,
        *,
        strategy: str = "greedy",
        refinement: str = "best_first",
        p_max: int = 6,
        w_max: Any = "auto",
        w_kink: Any = "auto",
        q_min: int = 1,
        q_max: int = 25,
        max_evals: int = 100_000,
        breakpoints: Any = None,
        vectorized: bool | str = "auto",
        n_jobs: int | None = None,
        batch_size: int | str = "auto",
        on_error: str = "raise",
        out_of_bounds: str = "raise",
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.strategy = strategy
        self.refinement = refinement
        self.p_max = p_max
        self.w_max = w_max
        self.w_kink = w_kink
        self.q_min = q_min
        self.q_max = q_max
        self.max_evals = max_evals
        self.breakpoints = breakpoints
        self.vectorized = vectorized
        self.n_jobs = n_jobs
        self.batch_size = batch_size
        self.on_error = on_error
        self.out_of_bounds = out_of_bounds
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state

    def _fit_function(self, X: Any, y: Any, f: Any, bounds: Any) -> None:
        if callable(X):
            if f is not None or (y is not None and bounds is not None):
                raise ValueError("f or bounds was given twice. Call fit(f, bounds).")
            X, f, bounds = None, X, y if bounds is None else bounds
        if not callable(f):
            raise ValueError(f"f must be callable, got {f!r:.80}. Call fit(f, bounds).")
        finished_for = getattr(self, "_finished_for", None)
        run = self._start_run(bounds, X)
        code = code_key(f.f if isinstance(f, CachedFunction) else f)
        if len(run.ledger) and finished_for not in (None, code):
            warnings.warn(
                "warm_start=True reuses values of a function with another name or code. If f "
                "gives other values now, fit with warm_start=False.",
                stacklevel=3,
            )
        vectorized = None if is_auto(self.vectorized) else bool(self.vectorized)
        drive(run, f, vectorized, self.n_jobs, self.on_error == "skip", bool(self.verbose))
        self._finished_for: str | None = code
        self._publish(run)
        self._finish(run)

    def _start_run(self, bounds: Any, X: Any = None) -> Run:
        """Check everything first, so that a refusal leaves an earlier fit as it was."""
        settings = check_settings(self)
        if settings.q_min > settings.q_max:
            raise ValueError(f"q_min={self.q_min} exceeds q_max. Lower q_min or raise q_max.")
        columns = Surrogate()
        if X is not None:
            validate_data(columns, X, skip_check_array=True)
        low, high, names = read_bounds(
            bounds, vars(columns).get("n_features_in_"), columns._names()
        )
        box = make_box(low, high, self.breakpoints, names)

        ledger = Ledger(len(low))
        if self.warm_start and hasattr(self, "_paid"):
            same_names = names is None or self._feature_names in (None, list(names))
            if not (same_names and np.array_equal(self._paid_bounds, [low, high])):
                raise ValueError(
                    "warm_start=True needs the bounds of the earlier fit, "
                    f"{self._paid_bounds.T.tolist()}, in that order. Pass those, or set "
                    "warm_start=False."
                )
            ledger = self._paid if isinstance(self._paid, Ledger) else Ledger.unpack(self._paid)
            settings.check_n_outputs(ledger.n_outputs)

        self._forget_fit()
        self._paid: Ledger | dict[str, Any] = ledger
        self._paid_bounds: np.ndarray = np.array([low, high])
        self._finished_for = None
        self._feature_names: list[str] | None = (
            None if names is None else [str(name) for name in names]
        )
        return Run(box, settings, ledger)

    def _publish(self, run: Run) -> None:
        """Set the fitted attributes from the grid as it stands."""
        if run.builder is None or not run.history:
            return
        columns = map(np.array, zip(*run.history, strict=True))
        history = dict(zip(("n_evals", "n_knots", "error_estimate"), columns, strict=True))
        self._set_fit(*run.builder.freeze(), self._feature_names, history)
        self.n_evals_ = len(run.ledger)
        self.stop_reason_: str = run.stop_reason or "running"
        self.converged_ = run.stop_reason == "w_max"
        self.failed_points_ = run.ledger.failed_points()

    def _finish(self, run: Run) -> None:
        self._paid = run.ledger.pack()
        n_unused = len(run.ledger) - run.budget.n_used
        if run.stop_reason == "max_evals" and n_unused > len(run.ledger) / 4:
            problem = (
                f"{n_unused} of the {len(run.ledger)} values kept by warm_start do not suit the "
                f"new settings, but count towards max_evals. Raise max_evals by {n_unused} to get "
                "the model that a fresh fit would give."
            )
            if not self.__sklearn_is_fitted__():
                raise ValueError(f"{problem} The values are still kept.")
            warnings.warn(problem, ConvergenceWarning, stacklevel=4)
        if not self.__sklearn_is_fitted__():
            raise EvaluationError("f failed at every knot. Raise q_max or max_evals.")
        if len(self.failed_points_):
            warnings.warn(
                f"f failed at {len(self.failed_points_)} of {self.n_evals_} points, such as x = "
                f"{describe_point(self.failed_points_[0])}. failed_points_ lists them; near them "
                "the surrogate is a guess.",
                FailedPointsWarning,
                stacklevel=4,
            )
        if run.stop_reason == "noise" and run.builder is not None:
            warnings.warn(
                f"f is noisy{_describe_noise(run.builder.noise)}, so refinement stopped after "
                f"{self.n_evals_} calls: more would only follow the noise. Make f more exact (more "
                "samples or digits, a tighter tolerance), set w_max to a few times the noise, or "
                "average it out with HPSparseGridRegressor().fit(X, y).",
                ConvergenceWarning,
                stacklevel=4,
            )
        elif not (self.converged_ or run.settings.spends_budget):
            warnings.warn(
                f"Refinement stopped short of w_max after {self.n_evals_} calls: "
                f"{_REMEDIES[self.stop_reason_]}.",
                ConvergenceWarning,
                stacklevel=4,
            )


def _describe_noise(noise: np.ndarray | None) -> str:
    if noise is None:
        return ""
    if len(noise) == 1:
        return f" (deviation about {noise[0]:.2g})"
    sizes = [f"{size:.2g} in output {output}" for output, size in enumerate(noise) if size > 0]
    return f" (deviation about {', '.join(sizes)})"
