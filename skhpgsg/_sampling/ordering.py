"""One order for labelled outputs, whichever value arrives first."""

from .._core.jit import Array
from .._core.ledger import Labels, Ledger
from .._core.warn import warn
from .labels import positions


class OutputOrder:
    """For one batch. Unless the ledger has an order, the batch's first success gives it one."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._leading_row: int | None = None

    def align(self, values: Array, labels: Labels, row: int) -> Array:
        """Return the values from `row` on in the ledger's order, which this may change."""
        ledger, known, names = self._ledger, self._ledger.output_names, labels.names
        if known is None:
            if ledger.n_outputs in (0, len(names)):
                ledger.output_names, self._leading_row = list(names), row
            return values
        if not ledger.n_outputs and self._leading_row is None and set(known) != set(names):
            return self._rename(values, labels, known)
        if len(known) == len(names) and set(known) != set(names) and not labels.from_dict:
            warn(
                f"The labels of f's outputs, {known} at first, change from point to point, so "
                "the outputs go by position. If that is meant, return .to_numpy()."
            )
            return values
        columns = positions(names, known)
        if self._leading_row is None or row > self._leading_row:
            return values[:, columns]
        ledger.reorder_outputs(names, positions(known, names))
        self._leading_row = row
        return values

    def _rename(self, values: Array, labels: Labels, columns: list[str]) -> Array:
        """Give f's labels to the columns of the known rows, and so keep f's first value."""
        new = [name for name in labels.names if name not in columns]
        if len(columns) != len(labels.names):  # the run refuses those rows
            self._ledger.output_names = list(labels.names)
            return values
        order = [name if name in labels.names else new.pop(0) for name in columns]
        self._ledger.output_names = order
        warn(
            f"known has the columns {columns}, but f returns {list(labels.names)}. They are taken "
            f"for {order}. Use the same labels in both."
        )
        return values[:, positions(labels.names, order)]
