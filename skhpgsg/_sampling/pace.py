"""Warn early if the default budget would take hours."""

from statistics import median

from .._core.settings import DEFAULT_MAX_EVALS
from .._core.warn import warn

_SECONDS_PER_HOUR = 3600
_LONG = 2 * _SECONDS_PER_HOUR
_N_TIMED = 3  # tasks: more are a surer guide, and delay the warning


class Pace:
    """Goes by the time that the workers measure around f itself."""

    def __init__(self, max_evals: int) -> None:
        self._is_watching = max_evals == DEFAULT_MAX_EVALS
        self._seconds: list[float] = []

    def note(self, seconds_per_call: float, n_workers: int) -> None:
        if not self._is_watching:
            return
        self._seconds.append(seconds_per_call)
        # In each worker, the first call may compile or import what the others reuse.
        if len(timed := self._seconds[n_workers:]) < _N_TIMED:
            return
        self._is_watching, seconds = False, median(timed)
        if (total := DEFAULT_MAX_EVALS * seconds / n_workers) > _LONG:
            warn(
                f"A call of f takes about {seconds:.2g} s. At this pace the default "
                f"max_evals={DEFAULT_MAX_EVALS:_} allows {total / _SECONDS_PER_HOUR:,.0f} hours, "
                "unless w_max is reached sooner. Set max_evals to the calls that you can afford, "
                'and for up to a thousand also branches="auto". After Ctrl-C, warm_start=True '
                "keeps the calls made."
            )
