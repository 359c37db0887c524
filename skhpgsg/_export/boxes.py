"""The data of the maps from model coordinates to a predictor's own."""

import numpy as np

from .._core.box import Box
from .._core.frame import Frame
from .source import Record, Source


def write_box(source: Source, box: Box) -> list[Record]:
    places = np.where(np.isnan(box.breakpoints), np.inf, box.breakpoints)
    steps = box.steps_past_breakpoints(box.breakpoints)
    sides = zip(box.low, box.centre, box.high, places, steps, strict=True)
    return [
        source.record("Side", low=low, centre=centre, high=high, breakpoint=place, past=step)
        for low, centre, high, place, step in sides
    ]


def write_frame(source: Source, frame: Frame, box: Box) -> Record:
    tables, columns = {column: table for column, *table in frame.tables}, []
    for number, axis in enumerate(frame.axes):
        positions, entries = tables.get(number, (np.empty(0), np.empty(0)))
        column = source.record(
            "Column",
            axis=axis,
            centre=frame.centre[number],
            radius=frame.radius[number],
            n_levels=len(positions),
            positions=positions,
            entries=entries,
        )
        columns.append(column)
    source.reserve(MAX_COLUMNS=len(columns))
    return source.record(
        "Frame", box=write_box(source, box), n_columns=len(columns), columns=columns
    )
