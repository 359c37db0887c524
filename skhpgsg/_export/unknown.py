"""The refusal of a part that has no C kernel."""

from collections.abc import Mapping
from typing import TypeVar

Writer = TypeVar("Writer")


def writer_of(part: object, writers: Mapping[type, Writer]) -> Writer:
    """Go by the exact type, since a subclass may answer otherwise than its base."""
    if type(part) not in writers:
        raise NotImplementedError(
            f"export cannot write this model, because it has no C code for its part "
            f"{type(part).__name__}. Nothing was written. Keep the model with joblib.dump."
        )
    return writers[type(part)]
