"""Drive a run to its end by calling f."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import numpy as np
from tqdm.auto import tqdm

from .._cache.values import StoredValues
from .._core.ledger import Ledger
from .._core.warn import warn
from .._loop.run import Run
from ..exceptions import CacheError, EvaluationError
from .arguments import Function
from .cache import open_function
from .messages import nothing_worked
from .pace import Pace
from .retracing import Retracing
from .sampler import Sampler
from .stream import StreamingSampler

_MOST_COUNTED = 1000  # stored points, which is as many as a fit would learn from


def drive(
    run: Run,
    f: Function,
    vectorized: bool | None,
    n_jobs: int | None,
    skip_failures: bool,
    verbose: bool,
    input_names: Sequence[str] | None = None,
    timeout: float | None = None,
) -> BaseException | None:
    """Return the last exception of f that was skipped, if any."""
    ledger = run.ledger
    with (
        _saying_what_is_kept(ledger),
        open_function(f) as (function, store),
        tqdm(total=run.settings.max_evals, initial=len(ledger), unit="call")
        if verbose
        else nullcontext() as bar,
        (StreamingSampler if run.settings.asynchronous else Sampler)(
            function,
            ledger,
            vectorized=vectorized,
            n_jobs=n_jobs,
            timeout=timeout,
            skip_failures=skip_failures,
            store=store,
            input_names=input_names,
            allows=run.allows,
            levels=run.axes.levels,
            may_give_up=not run.known.n_outputs,
            remedy=' Mend f, narrow the bounds, or set on_error="skip".',
            on_progress=lambda: bar is not None and bar.update(len(ledger) - bar.n),
            check=lambda: run.rows.check_n_outputs(run.settings),
            on_timing=Pace(run.settings.max_evals).note,
        ) as sampler,
    ):
        # These points already count towards max_evals, unless that has been lowered.
        raised = ledger.raised_points()
        if len(raised := raised[run.allows(raised)][: run.settings.max_evals]):
            sampler.retry(raised)
        if isinstance(sampler, StreamingSampler):
            _stream(run, sampler, bar)
        else:
            if store is not None and run.settings.branches and len(ledger) + len(run.known) == 0:
                _point_out_unused(run, store)
            _in_batches(run, Retracing(sampler, store if skip_failures else None, ledger), bar)
    if len(ledger) and not run.rows.n_outputs:
        raise nothing_worked(
            ledger, sampler.last_exception, input_names
        ) from sampler.last_exception
    return sampler.last_exception


def _point_out_unused(run: Run, store: StoredValues) -> None:
    """Say before the first call if the cache could teach the fit, but holds other points."""
    run.advance()
    stored, first = store.points(run.ledger.n_inputs, _MOST_COUNTED), run.waiting()
    n_stored = int(run.allows(stored).sum())
    if n_stored >= len(first) > 2 * len(store.look_up(first)):
        warn(
            f"The cache holds at least {n_stored} values of f within the bounds, but this fit asks "
            "for other points, as after an upgrade or with another random_state. To learn from "
            "them too, pass known=f.rows()."
        )


def _in_batches(run: Run, retracing: Retracing, bar: tqdm | None) -> None:
    while run.stop_reason is None:
        if retracing.evaluate(run.waiting()):
            run.restart()
        run.advance()
        _show_error(run, bar)
        if run.stop_reason is not None and retracing.retry_deferred():
            run.restart()


def _stream(run: Run, sampler: StreamingSampler, bar: tqdm | None) -> None:
    # The order of arrival, and so the points, will differ from those of a fit that was killed.
    known = run.known.points  # they are free, even if the cache holds them too
    sampler.take_stored(known)
    sampler.retry_stored_exceptions(run.settings.max_evals - len(run.ledger), known)
    with sampler.streaming():
        while run.stop_reason is None:
            count = sampler.n_wanted(run.settings.batch_size or 0)
            run.advance(count)
            _show_error(run, bar)
            sampler.exchange(run.hand_out(count))


def _show_error(run: Run, bar: tqdm | None) -> None:
    if bar is not None and run.progress:
        error = run.progress[-1][2].max()
        bar.set_postfix_str("error n/a" if np.isnan(error) else f"error {error:.2e}")


@contextmanager
def _saying_what_is_kept(ledger: Ledger) -> Iterator[None]:
    try:
        yield
    except (EvaluationError, CacheError) as error:
        if ledger.n_outputs:
            kept = "Finished values are kept: fit again with warm_start=True to go on."
            error.args = (f"{error} {kept}",)
        raise
