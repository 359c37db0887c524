"""How much the grid lets each row count.

Inverse variances leave out the model's own error, and so overrate the most exact rows. Near copies
pass for observations, and so hide the noise. Held-out rows decide whether to correct either.
"""

import numpy as np

from .._core.jit import Array
from .._core.norms import rms
from .._regression.sample import repeats_by_nature
from .models import GridFits, Table
from .validation import Validation, is_clearly_smaller

_LIGHT, _WIDE = 0.1, 10.0  # weights up to this multiple of that quantile are safe as they are
_FAINT = 1000.0  # at this ratio the light rows hardly count, but still keep the grid in check
_EFFECTIVE = 0.95  # of the effective number of rows, which the most cautious cap keeps


def best_weighting(table: Table, validation: Validation) -> GridFits:
    """Go from the most cautious option to the weights as given, by which all are judged."""
    weights, folds = table.weights, validation.folds
    options = [GridFits(table, np.minimum(weights, cap)) for cap in _caps(weights)]
    if validation.copies > 1:
        options.insert(0, GridFits(table, options[0].weights, validation.copies))
    if len(options) == 1 or not folds or repeats_by_nature(table.X, table.Y):
        return options[-1]
    shares = options[-1].shares(folds)
    spreads = np.maximum(rms(table.Y - np.median(table.Y, axis=0)), np.finfo(float).tiny)
    misses, best = [rms((each.misses(folds) / spreads).T) for each in options], 0
    for number in range(1, len(options)):
        if is_clearly_smaller(misses[number], misses[best], shares):
            best = number
    return options[best]


def _caps(weights: Array) -> Array:
    """Return rising caps on the weights, of which the last changes nothing."""
    light, heaviest = np.quantile(weights, _LIGHT, method="lower"), weights.max()
    if heaviest <= _WIDE * light:
        return np.array([heaviest])
    ladder = np.geomspace(1, _WIDE, 16)
    capped = np.minimum(weights, light * ladder[:, None]) / light
    sizes = capped.sum(axis=1) ** 2 / (capped**2).sum(axis=1)  # Kish's effective sample size
    cautious = light * ladder[sizes >= _EFFECTIVE * sizes[0]].max()
    between = np.minimum([_WIDE * np.median(weights), _FAINT * light], heaviest)
    return np.unique([cautious, *between, heaviest])
