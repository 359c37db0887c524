"""The stored form of a branch model. Its keys belong to the format, and never follow a rename."""

from typing import Any

import numpy as np

from .model import BranchModel
from .process.kernels import RIDGE
from .process.prior import LENGTHS, OFF, Functionals, Prior, directions, log_inverse_lengths
from .process.transform import OutputTransform
from .process.trees import unflatten
from .structure.gates import Gates
from .uncertainty import Residuals

Stored = dict[str, Any]

# Each key and its field; and for the tuples, each key, field and type, and the keys of its entries.
_PLAIN = {
    "weights": "alpha",
    "noise": "noise",
    "caution": "calibration",
    "error": "error",
    "thinned": "subset_alpha",
}
_TUPLES = (
    ("sites", "functionals", Functionals, ("points", "loads")),
    ("residuals", "residuals", Residuals, ("sizes", "variances")),
    ("fences", "gates", Gates, ("branches", "planes", "pushes")),
)


def store_model(model: BranchModel) -> Stored:
    stored = {key: getattr(model, name) for key, name in _PLAIN.items()}
    for key, name, _, keys in _TUPLES:
        entries = getattr(model, name)
        stored[key] = entries and dict(zip(keys, entries, strict=True))
    return stored | {"prior": _store_prior(model.prior), "scale": np.array(model.transform)}


def load_model(stored: Stored) -> BranchModel:
    fields = {name: _copied(stored[key]) for key, name in _PLAIN.items() if key in stored}
    for key, name, kind, keys in _TUPLES:
        entries = stored.get(key)
        fields[name] = entries and kind(*(_copied(entries[each]) for each in keys))
    transform = OutputTransform(*stored["scale"].tolist())
    return BranchModel(_load_prior(stored["prior"]), transform, **fields)


def _store_prior(prior: Prior) -> Stored:
    """The stored logs have the ridge's direction in place of its inverse lengths."""
    logs, others = prior.theta[:, : LENGTHS + len(prior.warps)].copy(), prior.directions.copy()
    logs[RIDGE, LENGTHS:], others[RIDGE] = prior.directions[RIDGE], 0
    plain = {"bends": prior.warps, "log_noise": prior.log_noise}
    return plain | {"trees": prior.postfix, "logs": logs, "directions": others}


def _load_prior(stored: Stored) -> Prior:
    logs = stored["logs"]
    theta = np.hstack([logs, stored.get("directions", np.zeros(logs[:, LENGTHS:].shape))])
    directions(theta)[RIDGE], log_inverse_lengths(theta)[RIDGE] = logs[RIDGE, LENGTHS:], OFF
    return Prior(unflatten(stored["trees"]), theta, _copied(stored["bends"]), stored["log_noise"])


def _copied(entry: Any) -> Any:
    """Take an array out of a memory map."""
    return np.array(entry) if isinstance(entry, np.ndarray) else entry
