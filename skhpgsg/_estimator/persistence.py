"""The stored form of a model: arrays, scalars and a format version. See docs/formats.md."""

from dataclasses import asdict
from typing import Any

from .._core.box import Box
from .._core.ledger import Ledger
from .._core.settings import Settings
from .._grid.interpolant import Interpolant
from .._run.run import Run

FORMAT_VERSION = 2

# What a dump of version 1 lacks, with the values that keep its behaviour.
_NEW_IN_VERSION_2: dict[str, Any] = {"batch_size": "auto"}


def to_stored(attributes: dict[str, Any]) -> dict[str, Any]:
    state: dict[str, Any] = attributes | {"_format_version": FORMAT_VERSION}
    state.pop("_inside", None)
    if (grid := state.get("_interpolant")) is not None:
        state["_interpolant"] = {
            "box": asdict(grid.box),
            "factors": grid.factors,
            "degrees": grid.degrees,
            "surpluses": grid.surpluses,
        }
    if isinstance(state.get("_paid"), Ledger):
        state["_paid"] = state["_paid"].pack()
    if (run := state.get("_run")) is not None:
        state["_run"] = {
            "box": asdict(run.box),
            "settings": asdict(run.settings),
            "batch": run.batch,
        }
    return state


def from_stored(state: dict[str, Any]) -> dict[str, Any]:
    attributes = dict(state)
    version = attributes.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was stored in format version {version}, which is newer than this "
            f"release's {FORMAT_VERSION}. Upgrade skhpgsg to load it."
        )
    if version == 1:
        attributes = _NEW_IN_VERSION_2 | attributes
    if (grid := attributes.get("_interpolant")) is not None:
        attributes["_interpolant"] = Interpolant(**(grid | {"box": Box(**grid["box"])}))
    if (run := attributes.get("_run")) is not None:
        ledger = attributes["_paid"] = Ledger.unpack(attributes["_paid"])
        attributes["_run"] = Run(
            Box(**run["box"]), Settings(**run["settings"]), ledger, run["batch"]
        )
    return attributes
