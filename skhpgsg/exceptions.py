"""The errors and warnings of this package."""

__all__ = [
    "AccuracyWarning",
    "CacheError",
    "EvaluationError",
    "FailedPointsWarning",
    "TruncationWarning",
]


class EvaluationError(ValueError, RuntimeError):
    """f raised, or returned something unusable. Its own exception, if any, is the cause."""


class CacheError(OSError, ValueError):
    """A cache file cannot be read or written. The file is left as it was."""


class AccuracyWarning(UserWarning):
    """A statistic rests on too few samples, or moves much within the surrogate's own error."""


class FailedPointsWarning(UserWarning):
    """With ``on_error="skip"``, f failed at some points, or a statistic leaves them out."""


class TruncationWarning(UserWarning):
    """The box cuts noticeable mass off an input's distribution."""
