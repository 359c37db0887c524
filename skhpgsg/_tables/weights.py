"""How much the grid lets each row count.

Inverse variances leave out the model's own error, and so overrate the most exact rows. Near copies
pass for observations, and so hide the noise. Held-out rows decide whether to correct either.
"""

import numpy as np

from .._core.jit import Array
from .._core.norms import rms
from .._regression.sample import has_few_settings, repeats_by_nature
from .models import GridFits, Table
from .validation import Validation, is_smaller

_LIGHT, _WIDE = 0.1, 10.0  # weights up to this multiple of that quantile are safe as they are
_FAINT = 1000.0  # at this ratio the light rows hardly count, but still keep the grid in check
_NEGLECT = 1.15  # times the error without weights: what the heavy rows' gain may cost the others
_EXPLAINED = 0.3  # of the median: a smaller miss, times the root of its weight, is that row's noise
_EFFECTIVE = 0.95  # of the effective number of rows, which the most cautious cap keeps


def best_weighting(table: Table, validation: Validation) -> GridFits:
    """Go from the most cautious option to the weights as given, by which all are judged.

    An option is left out if it gives up a part of the box that has only light rows. If all do, the
    weights are ignored.
    """
    weights, folds = table.weights, validation.folds
    options = [GridFits(table, np.minimum(weights, cap)) for cap in _caps(weights)]
    # The replicates of a design are observations, and its places too few to judge that by.
    copies = 1.0 if validation.copies == 1 or has_few_settings(table.X) else validation.copies
    if copies > 1:
        options.insert(0, GridFits(table, options[0].weights, copies))
    is_wide = weights.max() > _WIDE * weights.min()
    if not (folds and (is_wide or len(options) > 1)) or repeats_by_nature(table.X, table.Y):
        return options[-1]
    shares = options[-1].shares(folds)
    spreads = np.maximum(rms(table.Y - np.median(table.Y, axis=0)), np.finfo(float).tiny)

    def misses(option: GridFits) -> Array:
        return rms((option.misses(folds) / spreads).T)

    if is_wide:
        even = GridFits(table, np.ones(len(weights)), copies)
        # Let a share p of light rows contradict the others by d. To ignore them costs d sqrt(p).
        # The even fit has the errors d sqrt(p (1 - p)) and, by the weights, d p: in all as much.
        most = _NEGLECT * np.hypot(rms(misses(even)), rms(misses(even), shares))
        options = [each for each in options if _neglected(misses(each), each.shares(folds)) <= most]
        options = options or [even]
    best = options[0]
    for option in options[1:]:
        best = option if is_smaller(misses(option), misses(best), shares) else best
    return best


def _neglected(misses: Array, shares: Array) -> float:
    """Return the plain RMS of the misses, without those that a row's small weight explains."""
    standardised = np.sqrt(shares) * misses
    return float(rms(misses * (standardised > _EXPLAINED * np.median(standardised))))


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
