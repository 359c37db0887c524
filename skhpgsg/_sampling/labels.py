"""Read values that may come with labels: dicts, Series, DataFrames and lists of them."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._core.jit import Array
from .._core.ledger import Labels
from .._core.warn import warn


class BadReply(ValueError):
    """The values are not real numbers of the right shape."""


class BadShape(BadReply):
    """The shape is wrong, which may only mean that f was called the wrong way."""


class BadField(BadReply):
    """The outputs of one point are more than a vector."""


def read_labelled(
    y: Any, n_points: int, order: Sequence[str] | None = None
) -> tuple[Any, list[str] | None]:
    """Return the values told for some points as an (n, m) array, and their labels.

    The columns follow `order` if there is one. Values without labels come back as they are, with
    None. A Series holds the outputs of one point, or else one output of each point.
    """
    try:
        is_record = _is_series(y) and n_points == 1 and (len(y) > 1 or _has_text_index(y))
        values, labels = split_point(y) if is_record else split_batch(y)
        if labels is None:
            return values, None
        values = values.reshape(-1, len(labels.names))
        if order is None or not np.isfinite(values).any():
            return values, list(order or labels.names)
        if not _goes_by_position(labels, order):
            return values[:, positions(labels.names, order)], list(order)
    except BadReply as problem:
        raise ValueError(f"y holds {problem}.") from None
    if len(order) > 1:  # a lone value's label may be that of its job
        warn(
            f"y has the labels {list(labels.names)}, but {list(order)} before, so the outputs go "
            "by position. If that is meant, pass .to_numpy()."
        )
    return values, list(order)


def _goes_by_position(labels: Labels, order: Sequence[str]) -> bool:
    """Say whether a table has renamed some outputs, and left the others in their places."""
    if labels.from_dict or len(labels.names) != len(order):
        return False
    renamed = [new for new, old in zip(labels.names, order, strict=True) if new != old]
    return bool(renamed) and set(renamed).isdisjoint(order)


def positions(names: Sequence[str], order: Sequence[str]) -> list[int]:
    """Return where each label of `order` stands among `names`."""
    if set(names) != set(order):
        new = [name for name in names if name not in order]
        lacking = [name for name in order if name not in names]
        changes = [f"with {new!s:.200}"] * bool(new) + [f"without {lacking!s:.200}"] * bool(lacking)
        raise BadReply(
            f"other outputs than before, {' and '.join(changes)}. Use the same labels at every "
            "point, and NaN for an output that has no value"
        )
    place = {name: column for column, name in enumerate(names)}
    return [place[name] for name in order]


def split_point(reply: Any) -> tuple[Any, Labels | None]:
    """Separate one point's values from their labels."""
    if _is_frame(reply) and 1 in reply.shape:
        if len(reply) == 1:
            return split_batch(reply)
        reply = reply.iloc[:, 0] if hasattr(reply, "iloc") else reply
    if _is_series(reply):
        if len(reply) == 1 and not _has_text_index(reply):  # a row picked from a table
            return _from_pandas(reply), None
        return _by_index(_from_pandas(reply), list(reply.index))
    if not isinstance(reply, Mapping):
        return reply, None
    entries = _entries(reply)
    for name, entry in entries.items():
        if entry.size != 1:
            raise BadField(
                f"shape {entry.shape} under {name!r} for one point. Give each number its own "
                "label, or ravel all into one vector"
            )
    return np.array([entry.item() for entry in entries.values()]), Labels(tuple(entries), True)


def split_batch(reply: Any) -> tuple[Any, Labels | None]:
    """Separate a batch's values from the labels of their columns."""
    if _is_frame(reply):
        return _by_index(_from_pandas(reply), list(reply.columns))
    if isinstance(reply, Mapping):
        entries = _entries(reply)
        sizes = {entry.size for entry in entries.values()}
        if len(sizes) > 1 or any(e.shape[1:] not in ((), (1,)) for e in entries.values()):
            shapes = {name: entry.shape for name, entry in entries.items()}
            raise BadShape(f"the shapes {shapes}. Give one number per point under each label")
        columns = [entry.ravel() for entry in entries.values()]
        return np.column_stack(columns), Labels(tuple(entries), True)
    if isinstance(reply, list | tuple) or getattr(reply, "dtype", None) == np.dtype(object):
        rows = list(reply) if getattr(reply, "ndim", 1) == 1 else []
        if any(isinstance(row, Mapping) or _is_series(row) for row in rows):
            return _stack([split_point(row) for row in rows])
    return reply, None


def as_reals(reply: Any) -> Array:
    """Copy a reply to floats: f may go on to reuse its array."""
    try:
        values = np.asarray(reply)
        if values.dtype.kind == "O":
            values = np.array([float(entry) for entry in values.flat]).reshape(values.shape)
    except (TypeError, ValueError):
        values = np.array("")
    if values.dtype.kind == "c":
        raise BadReply("complex numbers. Give real and imaginary parts as outputs")
    if values.dtype.kind not in "biuf":
        raise BadReply(f"{reply!r:.80}. Return real numbers")
    values = values.astype(np.float64)
    if np.ma.is_masked(reply):
        values[np.ma.getmaskarray(reply)] = np.nan
    return values


def _stack(records: list[tuple[Any, Labels | None]]) -> tuple[Array, Labels | None]:
    """Join points in the order of the first that succeeded. A bare NaN is a failed point."""
    rows = [(as_reals(np.nan if row is None else row).ravel(), labels) for row, labels in records]
    good = [(row, labels) for row, labels in rows if np.isfinite(row).any()]
    first, order = good[0] if good else max(rows, key=lambda record: len(record[0]))
    values = np.full((len(rows), len(first)), np.nan)
    for number, (row, labels) in enumerate(rows):
        if not (np.isfinite(row).all() or (np.isfinite(row).any() and len(row) == len(first))):
            continue
        if labels and order:
            row = row[positions(labels.names, order.names)]
        if len(row) != len(first):
            raise BadReply(f"{len(row)} outputs, but {len(first)} before. Give a fixed number")
        values[number] = row
    return values, order


def _entries(reply: Mapping[Any, Any]) -> dict[str, Array]:
    entries = {}
    for label, entry in reply.items():
        try:
            entries[str(label)] = as_reals(np.nan if entry is None else entry)
        except BadReply as problem:
            raise BadReply(f"a dict whose {label!r} is {problem}") from None
    if not reply or len(entries) < len(reply):
        raise BadReply(f"{reply!r:.80}. Give each output a label of its own")
    return entries


def _by_index(values: Array, index: list[Any]) -> tuple[Array, Labels | None]:
    """Label the last axis. An index that only counts, or that repeats itself, names nothing."""
    if all(isinstance(each, Integral) for each in index) and set(index) == set(range(len(index))):
        return values[..., np.argsort(index)], None
    names = tuple(map(str, index))
    return values, Labels(names, False) if len(set(names)) == len(names) else None


def _from_pandas(table: Any) -> Array:
    if hasattr(table, "isna") and table.isna().to_numpy().any():  # pd.NA is no float
        table = np.where(table.isna(), np.nan, table.to_numpy(dtype=object))
    return as_reals(table)


def _is_frame(reply: Any) -> bool:
    return hasattr(type(reply), "columns")


def _is_series(reply: Any) -> bool:
    return hasattr(type(reply), "iloc") and not _is_frame(reply)


def _has_text_index(series: Any) -> bool:
    return all(isinstance(label, str) for label in series.index)
