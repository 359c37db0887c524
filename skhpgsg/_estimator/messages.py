"""Small parts of the estimators' messages."""

from collections.abc import Sequence
from typing import Any

_MAX_LISTED = 10


def list_some(items: Sequence[Any]) -> str:
    more = f" and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(map(str, items[:_MAX_LISTED])) + more
