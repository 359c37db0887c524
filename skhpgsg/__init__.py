"""Surrogates of expensive functions with kinks: hp-adaptive sparse grids for scikit-learn."""

from . import plot, problems
from ._analysis.moments import SobolIndices
from ._interpolator import HPSparseGridInterpolator
from ._levels import Categorical, Discrete
from ._model_selection import ValidationOnly
from ._regressor import HPSparseGridRegressor
from ._sampling.cache import CachedFunction
from .exceptions import (
    AccuracyWarning,
    CacheError,
    EvaluationError,
    FailedPointsWarning,
    TruncationWarning,
)

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "CacheError",
    "CachedFunction",
    "Categorical",
    "Discrete",
    "EvaluationError",
    "FailedPointsWarning",
    "HPSparseGridInterpolator",
    "HPSparseGridRegressor",
    "SobolIndices",
    "TruncationWarning",
    "ValidationOnly",
    "plot",
    "problems",
]
