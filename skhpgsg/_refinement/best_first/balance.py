"""Keep a hard output, such as a flag, from taking all knots and choosing all degrees.

An output with the error e after n knots gains about e / sqrt(n) from the next. So where knots go to
the largest gain, two outputs get them in the ratio of their squared errors. Dividing the gains of
the hard ones by their *slack* bounds that ratio.
"""

import numpy as np

from ..._core.jit import Array
from ..._core.tolerance import RMS_PER_W_MAX

_MAX_RATIO = 2.0  # of two errors as they count. At 1 the hard output loses up to a third
_EXACT = 1e-3  # an output with less needs no share, as a linear one does not


def slack_of(errors: Array) -> Array:
    """Return a factor of 1 or more by output. The errors are in multiples of Thresholds.unit.

    The lower quartile stands for the easy outputs. The least of a whole curve would be a fluke.
    """
    inexact = np.sort(errors[errors > _EXACT])
    easy = max(inexact[(len(inexact) - 1) // 4], RMS_PER_W_MAX) if len(inexact) else np.inf
    return np.asarray(np.maximum(errors / (_MAX_RATIO * easy), 1))
