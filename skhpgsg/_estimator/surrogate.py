"""The statistics that a fitted model offers, as the user asks for them."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.moments import SobolIndices
from .._core.jit import Array
from .._core.outputs import find_output
from .._export.files import export
from .._export.surrogate import Exported
from .attributes import by_last_axis
from .bounds import by_label
from .fitted import FittedModel
from .levels import _ROUNDING
from .parameters import check_out_of_bounds
from .population import Population
from .statistics import Statistics
from .tails import Tails


class Surrogate(FittedModel):
    """A fitted model with its moments, indices, quantiles and probabilities."""

    def integrate(self) -> float | Array:
        """Return the integral over the region. Fixed inputs are left out, and levels summed."""
        self._grid()
        population = self._population_under(self._domain.uniform_marginals())
        population.point_out_failures()
        return by_last_axis(Statistics(population).integral())

    def mean(self, distributions: Any = None) -> float | Array:
        """Return the surrogate's mean: a float, or one per output.

        Parameters
        ----------
        distributions : list or dict, default=None
            One ``scipy.stats`` distribution per input, or a dict by name for some. An input
            without one keeps that of `bounds`, which is uniform for a pair. The inputs are
            independent, and each is truncated to its bounds, with a `TruncationWarning` if that
            cuts off more than 1%.

        Warns
        -----
        AccuracyWarning
            If the surrogate's error is large beside the answer.
        """
        return by_last_axis(Statistics(self._population(distributions)).mean())

    def variance(self, distributions: Any = None) -> float | Array:
        """Return the surrogate's variance: a float, or one per output. See `mean`."""
        return by_last_axis(Statistics(self._population(distributions)).variance())

    def sobol_indices(self, distributions: Any = None) -> SobolIndices:
        """Return the surrogate's Sobol indices. See `mean` for `distributions`.

        Returns
        -------
        SobolIndices
            `first_order` and `total_order`, of shape (n_features,), or (n_outputs, n_features) for
            several outputs. A constant output has indices 0.
        """
        indices = Statistics(self._population(distributions, of_values=False)).sobol_indices()
        return SobolIndices(*(indices[0] if len(indices) == 1 else indices.swapaxes(0, 1)))

    def quantile(self, q: ArrayLike, distributions: Any = None) -> float | Array:
        """Return the value that the surrogate stays below with probability q. See `mean`.

        Returns
        -------
        float or ndarray of the shape of `q`, with a last axis for several outputs
        """
        tails, levels = Tails(self._population(distributions)), _as_numbers("q", q)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must lie between 0 and 1, got {q!r}. For 95%, give 0.95.")
        found = [tails.quantiles(each, levels.ravel()) for each in range(len(self._logs))]
        return by_last_axis(np.transpose(found).reshape(*levels.shape, -1))

    def probability(
        self, below: Any = None, above: Any = None, distributions: Any = None
    ) -> float | Array:
        """Return the probability that the surrogate is below a value, above one, or between two.

        Parameters
        ----------
        below, above : float, array-like or dict, default=None
            Strict limits. For several outputs, one for all or one each, or a dict by name; each
            output gets its own probability. Further leading axes ask several questions at once.
        distributions : list or dict, default=None
            See `mean`.

        Warns
        -----
        AccuracyWarning
            If the answer rests on too few samples or on inputs beyond all rows, or moves much
            within the surrogate's error.
        """
        tails = Tails(self._population(distributions))
        if below is None and above is None:
            raise ValueError("probability needs a limit. Give below=, above= or both.")
        lows, highs = np.broadcast_arrays(
            self._read_limits("above", above, -np.inf), self._read_limits("below", below, np.inf)
        )
        if (lows > highs).any():
            raise ValueError(
                f"No value is both above {above} and below {below}. For the chance of leaving a "
                "range, add the two probabilities."
            )
        found = [
            tails.probability(i[-1], float(lows[i]), float(highs[i]))
            for i in np.ndindex(lows.shape)
        ]
        return by_last_axis(np.reshape(found, lows.shape))

    def failure_probability(self, distributions: Any = None) -> float:
        """Return the chance that f fails, in any output, where the constraints hold. See `mean`."""
        return self._population(distributions, of_values=False).failure_probability()

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the surrogate as one C99 file and its header, which need only libm.

        Parameters
        ----------
        path : str or path
            "name.c" gives name.c and name.h, in place of any earlier ones. They hold
            ``int name_predict(const double *x, double *y)`` and ``name_gradient``, which answer as
            `predict` and `gradient` do, and return 0 unless those would refuse the point.
        """
        self._grid()
        model = Exported(
            self._predictor,
            self._domain.axes,
            self._domain.tolerant_bounds(),
            _ROUNDING,
            self._domain.constraints,
            self._logs,
            check_out_of_bounds(self.out_of_bounds),
            None if (names := self._names()) is None else list(names),
            self._output_names(),
            np.atleast_1d(self.error_estimate_),
        )
        export(path, model)

    def _population(self, distributions: Any, of_values: bool = True) -> Population:
        self._grid()
        population = self._population_under(self._domain.marginals(distributions, self._names()))
        if of_values:
            population.point_out_failures()
        return population

    def _population_under(self, marginals: list[Any]) -> Population:
        return Population(
            self._predictor,
            self._interpolant,
            self._logs,
            self._domain,
            marginals,
            self._names(),
            self._output_names(),
            np.atleast_1d(self.error_estimate_),
            self._own_share,
            self._coverage,
            self._failures,
            self._points_learnt,
        )

    def _points_learnt(self) -> Array:
        """Return them in model coordinates. Of a large table, some stand for all."""
        return self._grid().knots() if self._coverage is None else self._coverage.rows

    def _read_limits(self, name: str, limits: Any, default: float) -> Array:
        """Return an array whose last axis is that of the outputs."""
        n_outputs, names = len(self._logs), self._output_names()
        limits = by_label(default if limits is None else limits)
        if isinstance(limits, Mapping):
            by_output = {find_output(key, n_outputs, names): each for key, each in limits.items()}
            limits = [by_output.get(output, default) for output in range(n_outputs)]
            return _as_numbers(name, limits)
        numbers = _as_numbers(name, limits)
        if n_outputs == 1:
            return numbers[..., None]
        if numbers.shape[-1:] not in ((), (1,), (n_outputs,)):
            raise ValueError(
                f"{name} has {numbers.shape[-1]} entries for {n_outputs} outputs. Give one number, "
                "or one per output."
            )
        return numbers + np.zeros(n_outputs)


def _as_numbers(name: str, given: Any) -> Array:
    try:
        numbers = np.empty(0) if np.iscomplexobj(given) else np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.size == 0 or np.isnan(numbers).any():
        raise ValueError(f"{name} must be a number or an array of numbers, got {given!r:.80}.")
    return numbers
