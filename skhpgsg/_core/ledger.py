"""Every value that has been paid for."""

from collections.abc import Mapping
from itertools import repeat

import numpy as np

from .jit import Array


def row_keys(points: Array) -> list[bytes]:
    """Return a hashable key for each row. 0.0 and -0.0 share one."""
    rows = np.add(points, 0.0, order="C", dtype="<f8")
    return list(rows.view(f"V{8 * rows.shape[1]}").ravel().tolist())


def finite_rows(values: Array) -> Array:
    return np.asarray(np.isfinite(values).all(axis=1))


class Ledger:
    """Points in the user's units, each with its values, or with NaN where f failed."""

    def __init__(self, n_inputs: int) -> None:
        self.n_inputs = n_inputs
        self.n_outputs = 0  # known from the first success
        self.output_names: list[str] | None = None  # if the values came with labels
        self._rows: dict[bytes, int] = {}
        self._values = np.full((64, 1), np.nan)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def points(self) -> Array:
        return np.frombuffer(b"".join(self._rows), "<f8").reshape(-1, self.n_inputs)

    @property
    def values(self) -> Array:
        return self._values[: len(self)]

    def failed_points(self) -> Array:
        """Return them sorted, since the order of arrival depends on the workers."""
        failed = np.isnan(self.values[:, 0])
        return (
            np.unique(self.points[failed], axis=0) if failed.any() else np.empty((0, self.n_inputs))
        )

    def find(self, points: Array) -> Array:
        """Return each point's row, or -1."""
        return self.find_keys(row_keys(points))

    def find_keys(self, keys: list[bytes]) -> Array:
        return np.fromiter(map(self._rows.get, keys, repeat(-1)), np.int64, len(keys))

    def record(self, points: Array, values: Array) -> None:
        """Add distinct new points. A row with an entry that is not finite counts as a failure."""
        succeeded = finite_rows(values)
        first, end = len(self), len(self) + len(points)
        if not self.n_outputs and succeeded.any():
            self.n_outputs = values.shape[1]
            self._values = np.full((len(self._values), self.n_outputs), np.nan)
        if end > len(self._values):
            grown = np.full((2 * end, self._values.shape[1]), np.nan)
            grown[:first] = self.values
            self._values = grown
        if succeeded.any():
            self._values[first:end] = np.where(succeeded[:, None], values, np.nan)
        self._rows.update(zip(row_keys(points), range(first, end), strict=True))

    def pack(self) -> dict[str, Array]:
        """Return plain arrays. Most coordinates repeat the first point's, and are left out."""
        points = self.points
        differs = points != points[:1]
        return {
            "first": points[:1].copy(),
            "differs": np.packbits(differs, axis=1),
            "entries": points[differs],
            "values": self.values.copy(),
        }

    @classmethod
    def unpack(cls, packed: Mapping[str, Array]) -> "Ledger":
        ledger = cls(packed["first"].shape[1])
        points = np.repeat(packed["first"], len(packed["values"]), axis=0)
        differs = np.unpackbits(packed["differs"], axis=1, count=ledger.n_inputs)
        points[differs.astype(bool)] = packed["entries"]
        ledger.record(points, packed["values"])
        return ledger
