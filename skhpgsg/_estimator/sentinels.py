"""Point out a value such as -999, by which a solver may say that it failed."""

import numpy as np

from .._core.jit import Array
from .._core.norms import extremes
from .._core.outputs import name_output
from .._core.warn import warn
from .messages import between

_FAR = 10.0  # ranges of the other values: beside such a jump, its errors outweigh all of those
_OTHERS = 8  # distinct values besides


def check_for_sentinels(values: Array, names: list[str] | None, remedy: str) -> None:
    """Look at each output's extremes, if they repeat or are round. 0 is common as a true one."""
    for ends in extremes(values):
        others = np.where(values == ends, np.nan, values)
        low, high = extremes(others) / 2  # halves cannot overflow
        is_far = np.maximum(low - ends / 2, ends / 2 - high) / _FAR > high - low
        counts = np.count_nonzero(values == ends, axis=0)
        for output in np.flatnonzero(is_far & (ends != 0)).tolist():
            is_code = counts[output] > 1 or float(f"{ends[output]:g}") == ends[output]
            if is_code and np.isfinite(np.unique(others[:, output])).sum() >= _OTHERS:
                subject = name_output(output, names) if len(ends) > 1 else "The output"
                warn(
                    f"{subject} is exactly {ends[output]:g} at {counts[output]} point(s), and "
                    f"{between(2 * low[output], 2 * high[output])} at all others. The "
                    f"surrogate takes that for a true jump. If it stands for a failure, {remedy}."
                )
                return
