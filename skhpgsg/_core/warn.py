"""Warnings that point at the user's line, however deep their cause lies."""

import sys
import warnings
from types import FrameType

_PACKAGE = __name__.partition(".")[0]
# A pipeline, a search or a `with` block stands between the user's line and ours.
_GO_BETWEENS = {_PACKAGE, "sklearn", "joblib", "contextlib", "functools"}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
