"""Curve registration: shift the curves along themselves until their features line up.

    y(x, t) = a(x, s)   where   t = p(x, s) = s + F(x) C B(s)

F holds the inputs and their products, B is a basis of quadratic splines, and the aligned curve a
has a reduced basis. A peak or a kink that moves in y stands still in a, so few components hold it.
There is no template: C minimises the leave-one-out error of a process of the aligned curves,
integrated over t. C and the process are updated in turns.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import minimize

from .._core.jit import Array, kernel
from .basis import Basis, Expansion, Split
from .process import Kernel, inverse
from .trend import Decoder, Table, locate

_KNOTS = 200  # positions of a curve that are used
_OVERHANG = 0.4  # of s beyond [-1, 1], for features that move in and out of the curve
_N_SPLINES = 8
_SPLIT = Split(band_edges=(2, 8))
_PRODUCTS = 0.4  # the prior size of their coefficients, beside those of the inputs
_STEP = 0.06  # the unit of C, in which the optimiser's first step is a small shift
_ROUGHNESS, _SIZE = 7.5, 0.75  # penalties on C's differences and on C, beside n_rows log(error)
_FIRST_TURNS, _EVALUATIONS = 3, 40
_FIRST_NUGGET = 0.1  # only broad trends guide the first turn
_MAX_ROWS = 400  # that C is fitted to


class Registration(NamedTuple):
    coefficients: Array  # C
    splines: Array  # B at the stations
    stations: Array  # the values of s at which the aligned curve is known
    aligned: Expansion
    knots: Array
    decoder: Decoder

    @classmethod
    def learnt(
        cls, earlier: "Registration | None", table: Table, rng: np.random.Generator
    ) -> "Registration":
        outputs, points = table.knots(_KNOTS, earlier and earlier.knots), table.points
        knots, values = table.positions[outputs], table.values[:, outputs]
        stations = np.linspace(-1, 1, int((1 + _OVERHANG) * len(knots))) * (1 + _OVERHANG)
        breaks = np.pad(np.linspace(-1, 1, _N_SPLINES - 1), 2, "edge")
        splines = BSpline.design_matrix(stations.clip(-1, 1), breaks, 2).toarray().T
        features, some = _features(points), slice(_MAX_ROWS)
        coefficients, basis = np.zeros((features.shape[1], _N_SPLINES)), None
        if earlier is not None:
            kernels = [each.kernel for each in earlier.aligned.blocks]
            coefficients, basis = earlier.coefficients, Basis(np.zeros(0), kernels)
        for _ in range(1 if earlier else _FIRST_TURNS):
            guide = Kernel.usual(points.shape[1])._replace(nugget=_FIRST_NUGGET)
            precision = inverse((basis.kernels[1] if basis else guide).factor(points[some]))
            misfit = _Misfit(precision, features[some], values[some], knots, splines, stations)
            found = minimize(
                misfit.with_gradient,
                coefficients.ravel() / _STEP,
                method="L-BFGS-B",
                jac=True,
                options={"maxfun": _EVALUATIONS},
            )
            coefficients = _STEP * found.x.reshape(coefficients.shape)
            aligned = _resampled(values, knots, stations + features @ coefficients @ splines)[0]
            basis = Basis.learnt(basis, _SPLIT, points, aligned)
        assert basis is not None
        expansion = basis.conditioned(_SPLIT, points, aligned)
        decoder = Decoder.interpolating(knots, table.positions)
        return cls(coefficients, splines, stations, expansion, knots, decoder)

    def predict(self, points: Array) -> Array:
        return _between(self.aligned.predict(points), *self._crossings(points)[1:])

    def gradient(self, points: Array) -> Array:
        """By the implicit function theorem, dy/dx = da/dx - (da/ds) (dp/dx) / (dp/ds)."""
        places, left, shares = self._crossings(points)
        rises, runs = (
            np.take_along_axis(np.diff(each), left, axis=1)
            for each in (self.aligned.predict(points), places)
        )
        is_inside = (shares > 0) & (shares < 1)
        steepness = np.divide(rises, runs, out=np.zeros(runs.shape), where=is_inside)
        steps = np.eye(points.shape[1])  # central differences are exact, since F is quadratic
        moves = (_features(points[:, None] + steps) - _features(points[:, None] - steps)) / 2
        by_values, by_places = (
            _between(each, left[:, None], shares[:, None])
            for each in (self.aligned.gradient(points), moves @ self.coefficients @ self.splines)
        )
        return np.asarray(by_values - steepness[:, None] * by_places)

    def _crossings(self, points: Array) -> tuple[Array, Array, Array]:
        places = self.stations + _features(points) @ self.coefficients @ self.splines
        return places, *_first_crossings(places, np.array(self.knots))


class _Misfit(NamedTuple):
    precision: Array  # K^-1 of the process
    features: Array
    values: Array
    knots: Array
    splines: Array
    stations: Array

    def with_gradient(self, flat: Array) -> tuple[float, Array]:
        """Return log of the sum over rows of the integral of residual^2 |dp|, plus a penalty.

        Row i's leave-one-out residual is (K^-1 a)_i / (K^-1)_ii (GPML eq. 5.12).
        """
        coefficients, diagonal = _STEP * flat.reshape(-1, _N_SPLINES), self.precision.diagonal()
        places = self.stations + self.features @ coefficients @ self.splines
        aligned, slopes = _resampled(self.values, self.knots, places)
        residuals = self.precision @ (aligned - aligned.mean(axis=0)) / diagonal[:, None]
        runs, squares = np.diff(places.clip(-1, 1)), residuals**2
        heights = (squares[:, 1:] + squares[:, :-1]) / 2
        error = np.vdot(np.abs(runs), heights) + 1e-300

        widths = np.pad(np.abs(runs), [(0, 0), (1, 1)])
        by_residual = (widths[:, 1:] + widths[:, :-1]) * residuals
        by_aligned = self.precision @ (by_residual / diagonal[:, None])
        by_run = -np.diff(np.sign(runs) * heights, prepend=0, append=0)
        by_place = (by_aligned - by_aligned.mean(axis=0)) * slopes + by_run
        by_place *= np.abs(places) < 1
        bends = -np.diff(np.diff(coefficients), prepend=0, append=0)
        pulls = (_ROUGHNESS * bends + _SIZE * coefficients) / len(places)
        gradient = self.features.T @ by_place @ self.splines.T / error + 2 * pulls
        return np.log(error) + np.vdot(pulls, coefficients), _STEP * gradient.ravel()


def _features(points: Array) -> Array:
    first, second = np.triu_indices(points.shape[-1])
    products = points[..., first] * points[..., second] - (first == second) / 3
    return np.concatenate([points, _PRODUCTS * products], axis=-1)


def _resampled(values: Array, knots: Array, places: Array) -> tuple[Array, Array]:
    """Return each row's values and slopes at its own places. Beyond its ends a curve is level."""
    left, shares = locate(knots, places.clip(-1, 1))
    slopes = np.take_along_axis(np.diff(values) / np.diff(knots), left, axis=1)
    return _between(values, left, shares), slopes


def _between(values: Array, left: Array, shares: Array) -> Array:
    first, second = (np.take_along_axis(values, each, axis=-1) for each in (left, left + 1))
    return np.asarray(first + shares * (second - first))


@kernel
def _first_crossings(places: Array, knots: Array) -> tuple[Array, Array]:
    """Return the first interval of each row that ends beyond each knot, and the share passed."""
    shape = len(places), len(knots)
    lefts, shares = np.empty(shape, np.int64), np.empty(shape)
    for row in range(len(places)):
        own, left = places[row], 0
        for number, knot in enumerate(knots):
            while left < len(own) - 2 and own[left + 1] <= knot:
                left += 1
            run = max(own[left + 1] - own[left], 1e-300)
            lefts[row, number], shares[row, number] = left, min(max(knot - own[left], 0) / run, 1)
    return lefts, shares
