"""Small parts of the estimators' messages."""

import math
from collections.abc import Sequence
from typing import Any


def list_some(items: Sequence[Any], most: int = 10) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def between(low: float, high: float) -> str:
    """Name a range, with digits enough to show its width beside a large offset."""
    share = abs(high / 2 - low / 2) / (max(abs(low), abs(high)) or 1)
    digits = min(max(3, 2 - math.floor(math.log10(share))), 17) if 0 < share < 2 else 3
    return f"between {low:.{digits}g} and {high:.{digits}g}"
