"""Drive a run to its end by calling f."""

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
from tqdm.auto import tqdm

from .._run.run import Run
from .cache import open_function
from .calling import Function
from .sampler import Sampler, nothing_worked


def drive(
    run: Run,
    f: Function,
    vectorized: bool | None,
    n_jobs: int | None,
    skip_failures: bool,
    verbose: bool,
    input_names: Sequence[str] | None = None,
) -> None:
    ledger = run.ledger
    with (
        open_function(f) as (function, store),
        tqdm(total=run.settings.max_evals, initial=len(ledger), unit="call")
        if verbose
        else nullcontext() as bar,
        Sampler(
            function,
            ledger,
            vectorized=vectorized,
            n_jobs=n_jobs,
            skip_failures=skip_failures,
            store=store,
            input_names=input_names,
            on_progress=lambda: bar is not None and bar.update(len(ledger) - bar.n),
        ) as sampler,
    ):
        while run.stop_reason is None:
            sampler.evaluate(run.batch)
            run.advance()
            if bar is not None and run.builder is not None and run.builder.history:
                error = run.builder.history[-1][2].max()
                bar.set_postfix_str("error n/a" if np.isnan(error) else f"error {error:.2e}")
    if not ledger.n_outputs:
        raise nothing_worked(
            ledger, sampler.last_exception, input_names
        ) from sampler.last_exception
