"""Compose a C `Function` for a predictor, as it is composed of others."""

from collections.abc import Callable
from typing import Any

from .._branches.predictor import BranchPredictor
from .._core.predictor import Predictor
from .._curves.predictor import CurvePredictor
from .._grid.predictor import GridPredictor
from .._plateaus.predictor import PlateauPredictor
from .._tables.continuation import STEPS, Continued
from .._tables.predictor import WithAddedError
from .boxes import write_box, write_frame
from .branches import write_branch_model
from .curves import write_parts
from .grid import write_grid
from .plateaus import write_plateaus
from .source import Record, Source
from .unknown import writer_of


def write_predictor(source: Source, predictor: Predictor) -> Record:
    return writer_of(predictor, _WRITERS)(source, predictor)


def _write_branches(source: Source, predictor: BranchPredictor) -> Record:
    models = predictor._models
    is_alone = len(models) == predictor.n_outputs
    return source.function(
        "Branches",
        fallback=None if is_alone else write_predictor(source, predictor._grid),
        frame=write_frame(source, predictor._frame, predictor.box),
        n_models=len(models),
        outputs=list(models),
        models=[write_branch_model(source, each) for each in models.values()],
    )


def _write_curves(source: Source, predictor: CurvePredictor) -> Record:
    parts = write_parts(source, predictor._model)
    return source.function(
        "Curves",
        fallback=None if predictor._is_alone else write_predictor(source, predictor._fallback),
        frame=write_frame(source, predictor._frame, predictor.box),
        n_outputs=len(predictor._outputs),
        n_parts=len(parts),
        outputs=predictor._outputs,
        mean=predictor._model.mean,
        parts=parts,
    )


def _write_continued(source: Source, predictor: Continued) -> Record:
    return source.function(
        "Continued",
        model=write_predictor(source, predictor.model),
        inner=write_box(source, predictor.model.box),
        outer=write_box(source, predictor.box),
        steps=STEPS,
    )


def _write_plateaus(source: Source, predictor: PlateauPredictor) -> Record:
    return write_plateaus(source, predictor, write_predictor(source, predictor.model))


_WRITERS: dict[type, Callable[[Source, Any], Record]] = {
    GridPredictor: lambda source, each: write_grid(source, each.grid),
    BranchPredictor: _write_branches,
    CurvePredictor: _write_curves,
    Continued: _write_continued,
    PlateauPredictor: _write_plateaus,
    WithAddedError: lambda source, each: write_predictor(source, each._model),
}
