"""Evaluate f outside any fit, as for a picture."""

from collections.abc import Sequence

import numpy as np

from .._cache.values import StoredValues
from .._core.jit import Array
from .._core.ledger import Ledger
from .._core.levels import Levels
from .arguments import Function
from .sampler import Sampler


def evaluate_at(
    f: Function,
    points: Array,
    store: StoredValues | None,
    skip_failures: bool = False,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    levels: dict[int, Levels] | None = None,
) -> Array:
    """Return (n, n_outputs) values at points of the caller's choice, which may repeat.

    Labelled outputs come in the order of `output_names`.
    """
    ledger = Ledger(points.shape[1])
    if store is not None:
        store.checks_once = True
    ledger.output_names = None if output_names is None else list(output_names)
    with Sampler(
        f, ledger, skip_failures=skip_failures, store=store, input_names=input_names, levels=levels
    ) as sampler:
        sampler.evaluate(np.unique(points + 0.0, axis=0))
    return ledger.values[ledger.find(points)]
