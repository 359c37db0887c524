"""The data of plateaus, with their rows as a k-d tree."""

import numpy as np

from .._plateaus.lookup import N_NEIGHBOURS, TIE
from .._plateaus.predictor import _STEP, PlateauPredictor
from .boxes import write_box
from .source import Record, Source


def write_plateaus(source: Source, predictor: PlateauPredictor, model: Record) -> Record:
    plateaus, box, lookup = predictor.plateaus, predictor.box, predictor._lookup
    records = [
        source.record(
            "Plateau",
            output=plateaus.outputs[each],
            level=plateaus.levels[each],
            side=plateaus.sides[each],
            narrow=plateaus.narrow[each],
            wide=plateaus.wide[each],
            members=lookup.members[:, each],
        )
        for each in np.argsort(plateaus.outputs, kind="stable")[::-1]  # an output's last one wins
    ]
    source.reserve(N_NEIGHBOURS=N_NEIGHBOURS)
    return source.function(
        "Plateaus",
        model=model,
        box=write_box(source, box),
        n_plateaus=len(records),
        n_rows=len(lookup.rows),
        tie=TIE,
        plateaus=records,
        metric=predictor._neighbours.metric,
        steps=_STEP * (box.high - box.low),
        rows=lookup.rows,
        splits=lookup.splits,
    )
