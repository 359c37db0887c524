"""The stored form of a model: arrays, scalars and a format version. See docs/formats.md."""

from dataclasses import asdict
from typing import Any

import numpy as np

from .._analysis.marginals import Density
from .._branches.predictor import BranchPredictor
from .._core.axes import Axes, Curve
from .._core.box import Box
from .._core.known import KnownRows
from .._core.ledger import Ledger
from .._core.levels import Levels, code_of, labels_among
from .._core.predictor import Predictor
from .._core.settings import Settings
from .._curves.predictor import CurvePredictor
from .._domain.constraints import Constraints
from .._domain.failures import Failures
from .._domain.region import Region
from .._grid.deviation import Deviation
from .._grid.interpolant import Interpolant
from .._grid.predictor import GridPredictor
from .._loop.run import Run
from .._plateaus.predictor import PlateauPredictor
from .._tables.continuation import Continued
from .._tables.coverage import Coverage
from .._tables.predictor import WithAddedError
from .domain import Domain

FORMAT_VERSION = 5

# The parameters that older dumps lack, with the values that keep their behaviour.
_NEW_IN_VERSION_2: dict[str, Any] = {
    "branches": None,
    "batch_size": "auto",
    "output_scale": "linear",
}
_NEW_IN_VERSION_3: dict[str, Any] = {"timeout": None, "asynchronous": False}
_DERIVED = ("_inside", "_is_plain", "_extrapolation", "_published")
_DOMAINS = ("_domain", "_paid_domain")


def to_stored(attributes: dict[str, Any]) -> dict[str, Any]:
    state = {name: value for name, value in attributes.items() if name not in _DERIVED}
    state["_format_version"] = FORMAT_VERSION
    if (grid := state.get("_interpolant")) is not None:
        state["_interpolant"] = grid.stored()
        state["_predictor"] = state["_predictor"].stored()
    state |= {name: _store_domain(state[name]) for name in _DOMAINS if name in state}
    if coverage := state.pop("_coverage", None):
        state["_coverage"] = coverage._asdict()
    if state.get("_failures"):
        state["_failures"] = state["_failures"].stored()
    if "_known" in state:
        state["_known"] = asdict(state["_known"])
    if isinstance(state.get("_paid"), Ledger):
        state["_paid"] = state["_paid"].pack()
    if "_paid" in state:  # its rows may have labels that the domain lacks
        entries = state["_paid"]["first"], state["_paid"]["entries"], state["_known"]["points"]
        state["_labels"] = labels_among(np.concatenate(entries, axis=None))
    if (run := state.get("_run")) is not None:
        state["_run"] = {
            "settings": asdict(run.settings),
            "output_scale": run.output_scale,
            **run.stored(),
        }
    return state


def from_stored(state: dict[str, Any]) -> dict[str, Any]:
    attributes: dict[str, Any] = dict(state)
    version = attributes.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was stored in format version {version}, which is newer than this "
            f"release's {FORMAT_VERSION}. Upgrade skhpgsg to load it."
        )
    for label in attributes.pop("_labels", ()):
        code_of(label)
    if version == 1:
        attributes = _from_version_1(attributes)
    if version < 3:
        of_regressor = {"categorical_features": "from_dtype"} if "alpha" in attributes else {}
        attributes = _NEW_IN_VERSION_3 | of_regressor | attributes
    if "_interpolant" in attributes:
        grid = attributes["_interpolant"] = Interpolant.from_stored(attributes["_interpolant"])
        attributes.setdefault("outliers_", np.empty(0, np.int64))
        attributes["_predictor"] = _load_predictor(attributes["_predictor"], grid)
    attributes |= {name: _load_domain(attributes[name]) for name in _DOMAINS if name in attributes}
    if "_coverage" in attributes:
        attributes["_coverage"] = Coverage(**attributes["_coverage"])
    if attributes.get("_failures"):
        attributes["_failures"] = Failures.from_stored(attributes["_failures"])
    if "_known" in attributes:
        attributes["_known"] = KnownRows(**attributes["_known"])
    if (run := attributes.get("_run")) is not None:
        ledger = attributes["_paid"] = Ledger.unpack(attributes["_paid"])
        domain = attributes["_paid_domain"]
        attributes["_run"] = Run(
            Region(domain.box, domain.constraints),
            Settings(**run["settings"]),
            ledger,
            axes=domain.axes,
            output_scale=run["output_scale"],
            known=attributes["_known"],
        )
        attributes["_run"].restore(run)
        if not attributes.get("_is_behind"):
            attributes["_published"] = attributes["_run"].progress
    return attributes


def _load_predictor(stored: dict[str, Any], grid: Interpolant) -> Predictor:
    predictor: Predictor = GridPredictor(Deviation(grid, **stored["deviation"]))
    if "surfaces" in stored:
        predictor = BranchPredictor.from_stored(predictor, stored)
    if "curves" in stored:
        predictor = CurvePredictor.from_stored(predictor, stored)
    if "added_error" in stored:
        predictor = WithAddedError(predictor, stored["added_error"])
    if "continued_to" in stored:
        predictor = Continued(predictor, Box.from_stored(stored["continued_to"]))
    return PlateauPredictor.from_stored(predictor, stored) if "plateaus" in stored else predictor


def _store_domain(domain: Domain) -> dict[str, Any]:
    axes = domain.axes
    return {
        "low": axes.low,
        "high": axes.high,
        "breakpoints": axes.breakpoints,
        "curves": [tuple(curve) for curve in axes.curves],
        "densities": [each and (each.nodes, each.shares) for each in domain.densities],
        "is_cut": domain.is_cut,
        "has_loose_names": domain.has_loose_names,
        "levels": {axis: each.stored() for axis, each in axes.levels.items()},
        "constraints": domain.constraints and domain.constraints.stored(),
    }


def _load_domain(stored: dict[str, Any]) -> Domain:
    curves = tuple(Curve(*curve) for curve in stored["curves"])
    levels = {axis: Levels.from_stored(each) for axis, each in stored.get("levels", {}).items()}
    axes = Axes(stored["low"], stored["high"], stored["breakpoints"], curves, levels)
    constraints = stored.get("constraints")
    return Domain(
        axes,
        tuple(each and Density(*each) for each in stored["densities"]),
        stored["is_cut"],
        stored.get("has_loose_names", False),
        constraints and Constraints.from_stored(axes, constraints),
    )


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had plain bounds and linear outputs, and kept no known rows and no errors."""
    state = _NEW_IN_VERSION_2 | old
    if "_interpolant" in state:
        grid, of_data = Interpolant.from_stored(state["_interpolant"]), state["n_evals_"] == 0
        deviation = Deviation.from_estimate(grid, state["error_estimate_"], of_data)
        state |= {
            "_predictor": GridPredictor(deviation).stored(),
            "_domain": _store_domain(Domain.plain(grid.box)),
            "_logs": np.zeros(grid.n_outputs, bool),
            "_own_share": 0.0 if of_data else 1.0,  # the number of rows is not known
        }
    if "_paid" in state:
        box = Box.without_breakpoints(*state.pop("_paid_bounds"))
        if "_run" in state:
            box = Box(**state["_run"]["box"])
            state["_run"] = state["_run"] | {"output_scale": "linear"}
            state["_is_behind"] = state.get("stop_reason_", "running") == "running"
        state["_paid_domain"] = _store_domain(Domain.plain(box))
        state["_known"] = asdict(KnownRows.none(box.n_inputs))
    return state
