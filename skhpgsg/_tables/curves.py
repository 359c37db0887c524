"""Fit the curve model to a table with many outputs, and keep it for those where it is the best."""

from typing import NamedTuple

import numpy as np

from .._core.blas import one_blas_thread
from .._core.frame import Frame
from .._core.jit import Array
from .._core.norms import rms
from .._curves import trend
from .._curves.ensemble import MAX_ROWS, MIN_OUTPUTS, learn_curves
from .._curves.model import CurveModel
from .models import Estimate, Table
from .validation import MIN_ROWS


class CurveFit(NamedTuple):
    model: CurveModel
    outputs: Array
    held_out: Array  # the RMS errors of those outputs
    estimate: Estimate


def is_wanted(table: Table, frame: Frame) -> bool:
    is_possible = frame.is_small and len(table.X) >= MIN_ROWS
    return bool(table.settings.branches) and is_possible and table.Y.shape[1] >= MIN_OUTPUTS


def fit_curves(
    table: Table, frame: Frame, fold: Array, rivals: Array, new: Array
) -> CurveFit | None:
    """`rivals` are the other models' held-out errors. The estimate is over the `new` points."""
    settings, n_outputs = table.settings, table.Y.shape[1]
    training = np.random.default_rng([settings.seed, 11]).permutation(table.rows_besides(fold))
    order, points = np.append(training, fold)[:MAX_ROWS], frame.to_unit(table.X)
    positions = trend.read_positions(table.output_names, n_outputs)
    rows = trend.Table(points[order], table.Y[order], positions, settings.branches == "auto")
    with one_blas_thread():
        ensemble = learn_curves(None, rows.head(len(training)), [settings.seed, 9])
        shares = table.weights[fold] / table.weights[fold].sum()
        held_out = rms(table.Y[fold] - ensemble.predict(points[fold]), shares)
        # One output's comparison is noisy, so that of the whole curve counts as much.
        lead = rms(held_out) / max(rms(rivals), np.finfo(float).tiny)
        if len(outputs := np.flatnonzero(held_out * lead < rivals)) == 0:
            return None
        if len(order) > len(training):
            ensemble = learn_curves(ensemble, rows, [settings.seed, 9])
        quadrature = frame.to_unit(new), np.full(len(new), 1 / len(new))
        errors = ensemble.errors(*quadrature)
        in_all = np.maximum(errors, ensemble.errors_of_sections(*quadrature, frame.is_free))
        own_shares = np.full(len(outputs), np.sqrt(1 - ensemble.uncertainty.noise_share))
        # The deviation rests on rows that the model had not seen, so no more is to be added.
        estimate = Estimate(in_all[outputs], own_shares, np.zeros(len(outputs)))
        return CurveFit(
            CurveModel.of(ensemble, errors, outputs), outputs, held_out[outputs], estimate
        )
