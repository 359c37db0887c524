"""The data of plateaus, with their rows as a k-d tree."""

import numpy as np

from .._core.jit import Array
from .._plateaus.predictor import _STEP, N_NEIGHBOURS, TIE, PlateauPredictor
from .boxes import write_box
from .source import Record, Source


def write_plateaus(source: Source, predictor: PlateauPredictor, model: Record) -> Record:
    plateaus, box, rows = predictor.plateaus, predictor.box, predictor._neighbours.rows
    order, splits = _kd_tree(rows)
    records = [
        source.record(
            "Plateau",
            output=plateaus.outputs[each],
            level=plateaus.levels[each],
            side=plateaus.sides[each],
            narrow=plateaus.narrow[each],
            wide=plateaus.wide[each],
            members=plateaus.members[order, each],
        )
        for each in np.argsort(plateaus.outputs, kind="stable")[::-1]  # an output's last one wins
    ]
    source.reserve(N_NEIGHBOURS=N_NEIGHBOURS)
    return source.function(
        "Plateaus",
        model=model,
        box=write_box(source, box),
        n_plateaus=len(records),
        n_rows=len(rows),
        tie=TIE,
        plateaus=records,
        metric=predictor._neighbours.metric,
        steps=_STEP * (box.high - box.low),
        rows=rows[order],
        splits=splits,
    )


def _kd_tree(rows: Array) -> tuple[Array, Array]:
    """Return an order in which the middle row of each range splits it, and along which axis."""
    order, splits, ranges = np.arange(len(rows)), np.zeros(len(rows), np.int64), [(0, len(rows))]
    while ranges:
        first, end = ranges.pop()
        if end - first < 2:
            continue
        own, middle = rows[order[first:end]], (first + end) // 2
        splits[middle] = axis = np.ptp(own, axis=0).argmax()
        order[first:end] = order[first:end][np.argsort(own[:, axis], kind="stable")]
        ranges += [(first, middle), (middle + 1, end)]
    return order, splits
