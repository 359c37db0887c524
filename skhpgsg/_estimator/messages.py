"""Small parts of the estimators' messages."""

from collections.abc import Sequence
from typing import Any


def list_some(items: Sequence[Any], most: int = 10) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
