"""The ensemble as a learner: which rows it learns, when, and where it wants more."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.blas import one_blas_thread
from .._core.frame import Frame
from .._core.history import AUDIT, KNOWN, SET_ASIDE, History
from .._core.jit import Array
from .._core.learner import Residuals
from .._core.ledger import distinct_rows
from .._core.predictor import Predictor
from .._core.settings import Settings
from .._core.spread import spread_out
from .._domain.region import Region
from .ensemble import MAX_ROWS, Ensemble, learn_curves
from .missing import standardised_residuals
from .model import CurveModel
from .predictor import CurvePredictor
from .process import inverse
from .sections import Section
from .storage import load, store
from .trend import Table, read_positions

_MAX_GIVEN = 1000  # rows at once; the rest of MAX_ROWS is for new calls
_FEWEST_ROWS = 4
_GROWTH, _MIN_BATCH = 0.3, 12  # of the rows so far: smaller batches aim better, and cost time
_POOL, _MAX_COMING = 1024, 300  # candidates, and points in flight that are allowed for
_NOISY_FROM = 200  # rows; on fewer, a nugget often stands for detail that is yet to be resolved


@dataclass(frozen=True, eq=False)
class CurveState:
    """The learner after a refit."""

    frame: Frame
    positions: Array
    rows: Array  # of the history, in the order in which they were learnt
    forecasts: Array  # (n_seen, n_outputs): the residuals just before each row was learnt
    errors: Array
    ensemble: Ensemble | None = None

    def resumed(self, region: Region, settings: Settings, history: History) -> "CurveLearner":
        learner = CurveLearner(region, settings, history, None)
        learner._state = self
        return learner

    def stored(self) -> dict[str, Any]:
        own = self.ensemble
        return {
            "kind": "curves",
            "rest": store([self.frame, self.positions, self.rows, self.forecasts, self.errors]),
            "ensemble": own and store([own.table, own.unit, own.members, own.calibration]),
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "CurveState":
        ensemble = stored["ensemble"] and Ensemble(*load(stored["ensemble"]))
        if ensemble:  # an older dump has one unit for all outputs
            ensemble = replace(ensemble, unit=np.full(len(ensemble.calibration), ensemble.unit))
        return cls(*load(stored["rest"]), ensemble=ensemble)  # type: ignore[misc]


class CurveLearner:
    """One model of all outputs. It begins once the history shows how many there are."""

    def __init__(
        self, region: Region, settings: Settings, history: History, names: Sequence[str] | None
    ) -> None:
        self.region, self._settings, self._history = region, settings, history
        n_outputs = history.values.shape[1]
        self._state = CurveState(
            region.frame(history),
            read_positions(names, n_outputs),
            np.empty(0, np.int64),
            np.empty((0, n_outputs)),
            np.full(n_outputs, np.inf),
        )

    @property
    def batch_size(self) -> int:
        return int(max(_MIN_BATCH, _GROWTH * np.count_nonzero(self._history.origins != KNOWN)))

    @property
    def errors(self) -> Array:
        return self._state.errors

    @property
    def floors(self) -> Array:
        ensemble = self._state.ensemble
        if ensemble is None or len(self._state.rows) < _NOISY_FROM:
            return np.zeros(len(self.errors))
        return np.asarray(
            np.nan_to_num(self.errors, posinf=0) * np.sqrt(ensemble.uncertainty.noise_share)
        )

    @property
    def can_grow(self) -> bool:
        return len(self._state.rows) < MAX_ROWS

    def snapshot(self) -> CurveState:
        return self._state

    def tell(self, history: History, is_last: bool) -> None:
        self._history, state = history, self._state
        # An audit repeats a known row, unless that was set aside.
        is_usable = history.worked & ((history.origins != AUDIT) | (SET_ASIDE in history.origins))
        new = np.flatnonzero(is_usable)
        new = new[new >= len(state.forecasts)]
        is_due = is_last or len(new) >= _GROWTH * len(state.rows) / (1 + _GROWTH)
        if not (self.can_grow and len(new) and len(state.rows) + len(new) >= _FEWEST_ROWS):
            return
        if (history.origins[new] == KNOWN).all() and history.never_worked.any():
            return  # the first rows decide the members' structure, so they must show every output
        if KNOWN in history.origins[new] or len(new) > _MAX_GIVEN:
            # A table may be sorted, and its first rows must stand for all.
            new = new[spread_out(state.frame.to_unit(history.points[new]), _MAX_GIVEN)]
            new = new[np.argsort(np.isnan(history.values[new]).any(axis=1), kind="stable")]
        elif not is_due:
            return
        with one_blas_thread():
            self._refit(np.append(state.rows, new)[:MAX_ROWS])

    def ask(self, n: int, pending: Array, needs: Array) -> Array:
        """Half of the loss is the whole curve's, and half counts each output by its need."""
        history, (frame, ensemble) = self._history, (self._state.frame, self._state.ensemble)
        is_served = (needs > 0) & np.isfinite(self.errors)
        if ensemble is None or not is_served.any():
            return history.points[:0]
        pool, weights = self._pool(len(pending))
        coming = np.vstack([history.points[len(self._state.forecasts) :], pending])[-_MAX_COMING:]
        unit, shares = frame.to_unit(pool), is_served * needs / needs[is_served].max()
        with one_blas_thread():
            means = ensemble.uncertainty.mean_variances(unit, weights) + 1e-300
            of_sections = [
                each.mean_variances(unit, weights, frame.is_free) for each in ensemble.sections
            ]
            means += sum(of_sections)
            importance = is_served / (is_served @ means) + shares**2 / (shares @ shares) / means
            picks, stakes = pool[:0], [each @ importance for each in of_sections]
            if count := round(n * sum(stakes) / (means @ importance)):
                section = ensemble.sections[int(np.argmax(stakes))]
                picks = self._for_section(section, (unit, weights), coming, count)
            losses = weights * ensemble.uncertainty.losses(unit, importance)
            coming = frame.to_unit(np.vstack([coming, picks]))
            best = ensemble.uncertainty.best_points(unit, losses, coming, n - len(picks))
        return distinct_rows(np.vstack([picks, pool[best]]))

    def residuals(self, history: History) -> Residuals:
        rows, forecasts = history.scattered, self._state.forecasts
        is_current = rows >= len(forecasts)
        sizes = np.vstack([forecasts[rows[~is_current]], self._misses(history, rows[is_current])])
        return Residuals(sizes, is_current)

    def left_out(self, rows: Array) -> Array:
        sizes, ensemble = np.zeros(self._history.values.shape), self._state.ensemble
        if ensemble is not None:
            precision = inverse(ensemble.uncertainty.factor)
            typical = ensemble.unit / np.sqrt(np.median(precision.diagonal()))
            residuals = standardised_residuals(precision, ensemble.table.values)
            sizes[self._state.rows] = typical * residuals
        return sizes[rows]

    def predict(self, points: Array, outputs: Array) -> Array:
        assert self._state.ensemble is not None
        with one_blas_thread():
            return self._state.ensemble.predict(self._state.frame.to_unit(points), outputs)

    def predictor(self, fallback: Predictor, outputs: Array) -> Predictor:
        state, outputs = self._state, np.flatnonzero(outputs)
        assert state.ensemble is not None
        with one_blas_thread():
            model = CurveModel.of(
                state.ensemble, state.ensemble.errors(*self._quadrature()), outputs
            )
        return CurvePredictor(fallback, state.frame, model, outputs)

    def _for_section(
        self, section: Section, pool: tuple[Array, Array], coming: Array, count: int
    ) -> Array:
        """Return the points that are expected to teach its branch model most."""
        frame, box = self._state.frame, self.region.box
        unit, weights = section.focused(*pool, frame.is_free)
        points = frame.from_unit(unit, box.low).clip(box.low, box.high)
        is_allowed = self.region.allows(points)
        points, weights = points[is_allowed], weights[is_allowed]
        rng = np.random.default_rng([self._settings.seed, 10, len(self._history), len(coming), 1])
        best = section.best_points(
            frame.to_unit(points), weights, frame.to_unit(coming), count, rng
        )
        return np.asarray(points[best])

    def _misses(self, history: History, rows: Array) -> Array:
        values = history.values[rows]
        if len(rows) == 0 or self._state.ensemble is None:
            return np.full(values.shape, np.nan)
        return np.asarray(values - self.predict(history.points[rows], np.arange(values.shape[1])))

    def _refit(self, rows: Array) -> None:
        history, state, settings = self._history, self._state, self._settings
        misses = self._misses(history, np.arange(len(state.forecasts), len(history)))
        points, values = state.frame.to_unit(history.points[rows]), history.values[rows]
        kinks, is_missing = settings.branches == "auto", self._missing(rows)
        table = Table(np.ascontiguousarray(points), values, state.positions, kinks, is_missing)
        ensemble = learn_curves(state.ensemble, table, [settings.seed, 9])
        pool = self._quadrature()
        of_sections = ensemble.errors_of_sections(*pool, state.frame.is_free)
        has_model = (~np.isnan(values)).sum(axis=0) >= _FEWEST_ROWS
        errors = np.where(has_model, np.maximum(ensemble.errors(*pool), of_sections), np.inf)
        forecasts = np.vstack([state.forecasts, misses])
        self._state = CurveState(state.frame, state.positions, rows, forecasts, errors, ensemble)

    def _missing(self, rows: Array) -> Array | None:
        """Mark the NaN outside the regions that fail. Within them, any guess will do."""
        is_missing, failures = np.isnan(self._history.values[rows]), self.region.failures
        if failures is not None and failures.has_region:
            chances = failures.chances(self._history.points[rows], at_random=False)
            is_missing &= (chances < 0.5)[:, failures.groups]
        return is_missing if is_missing.any() else None

    def _quadrature(self) -> tuple[Array, Array]:
        pool, weights = self._pool(0)
        return self._state.frame.to_unit(pool), weights

    def _pool(self, n_pending: int) -> tuple[Array, Array]:
        return self.region.pool([self._settings.seed, 10, len(self._history), n_pending], _POOL)
