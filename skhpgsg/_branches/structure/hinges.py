"""Find several kinks along the axes at once. One alone gains little while the others are unknown.

A hinge is max(x_i - cut, 0) times a plane. The least squares are whitened, as for ramps.
"""

from typing import NamedTuple

import numpy as np

from ..._core.jit import Array
from ..process.posterior import Posterior

_COARSE, _FINE = 24, 9  # cuts that are tried along an input, and then around the best
_PER_TERM = 1.5  # nats that a hinge must gain for each


class Hinge(NamedTuple):
    axis: int
    cut: float
    sign: int  # 1 if it bends upwards


def find_hinges(judge: Posterior, axes: Array, most: int) -> list[Hinge]:
    """Add the best hinge on another of the `axes`, move all to their best cuts, and repeat."""
    fit, found = _Fit(judge, axes), list[tuple[int, float]]()
    shares = (np.arange(_COARSE) + 1) / (_COARSE + 1)
    options = [(int(axis), cut) for axis in fit.axes for cut in 2 * shares - 1]
    columns = fit.columns(options)
    while len(found) < most and 3 * (len(found) + 1) * columns.shape[1] < len(judge.rows):
        is_open = [all(axis != other for other, _ in found) for axis, _ in options]
        gains = fit.gains(found, columns) * is_open
        if gains.max() < _PER_TERM * columns.shape[1] + np.log(len(options)):
            break
        found.append(options[int(gains.argmax())])
        for width in (1, 0.25) if len(found) > 1 else (1,):
            for _ in range(len(found)):
                axis, cut = found.pop(0)
                near = [
                    (axis, cut + each) for each in np.linspace(-width, width, _FINE) * 2 * shares[0]
                ]
                found.append(near[int(fit.gains(found, fit.columns(near)).argmax())])
    return [Hinge(*each, sign) for each, sign in zip(found, fit.signs(found), strict=True)]


class _Fit:
    def __init__(self, judge: Posterior, axes: Array) -> None:
        self.axes, self._rows, self._whitener = axes, judge.rows, judge.whitener.T
        self._terms = np.vstack([np.ones(len(judge.rows)), judge.rows.points.T[axes]])
        self._target = judge.rows.targets @ self._whitener

    def columns(self, places: list[tuple[int, float]]) -> Array:
        """Return the whitened terms, as (n_places, n_terms, n_rows)."""
        n_terms, n_rows = self._terms.shape
        self._rows.effort.charge(n_rows, 0, 0.005 * n_terms * len(places))
        ramps = [np.maximum(self._rows.points[:, axis] - cut, 0) for axis, cut in places]
        terms = np.reshape(ramps, (-1, 1, n_rows)) * self._terms
        return (terms.reshape(-1, n_rows) @ self._whitener).reshape(terms.shape)

    def gains(self, taken: list[tuple[int, float]], columns: Array) -> Array:
        """Return the rise in the log likelihood that each option brings beside those taken."""
        n_terms, n_rows = self._terms.shape
        basis = np.linalg.qr(self.columns(taken).reshape(-1, n_rows).T)[0]
        target = self._target - basis @ (self._target @ basis)
        ridge = 1e-9 * np.vecdot(columns, columns).max(axis=1) + 1e-100
        shared = (columns.reshape(-1, n_rows) @ basis).reshape(len(columns), n_terms, -1)
        gram = columns @ columns.mT - shared @ shared.mT + ridge[:, None, None] * np.eye(n_terms)
        pulls = columns @ target
        explained = np.vecdot(np.linalg.solve(gram, pulls[..., None])[..., 0], pulls)
        return -n_rows / 2 * np.log(np.maximum(1 - explained / (target @ target + 1e-300), 1e-12))

    def signs(self, places: list[tuple[int, float]]) -> list[int]:
        design = self.columns(places).reshape(-1, len(self._target)).T
        planes = np.linalg.lstsq(design, self._target)[0].reshape(-1, len(self._terms))
        at_cuts = [
            plane[0] + cut * plane[1:][self.axes == axis][0]
            for (axis, cut), plane in zip(places, planes, strict=True)
        ]
        return [1 if slope > 0 else -1 for slope in at_cuts]
