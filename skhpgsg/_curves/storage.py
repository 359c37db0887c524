"""The stored form of the parts. Tags and keys belong to the format, and never follow a rename."""

from dataclasses import fields
from typing import Any

import numpy as np

from .._branches.model import BranchModel
from .._branches.storage import load_model, store_model
from .._core.frame import Frame
from .basis import Basis, Block, Expansion
from .ensemble import Member
from .kinks import Anchors, Sheet
from .model import CurveModel
from .network import Network
from .process import Kernel
from .registration import Registration
from .trend import Decoder, Table
from .uncertainty import Uncertainty

# Each tag's class, and the keys of its entries in their order. A key with a default may be absent.
_PARTS: dict[str, tuple[Any, str]] = {
    "kernel": (Kernel, "warps metric rough stretch linear nugget"),
    "block": (Block, "kernel alpha basis outputs"),
    "expansion": (Expansion, "centres mean blocks"),
    "basis": (Basis, "clusters kernels"),
    "table": (Table, "points values positions kinks is_missing"),
    "decoder": (Decoder, "columns shares"),
    "network": (Network, "layers offset scale knots decoder"),
    "registration": (Registration, "coefficients splines stations aligned knots decoder"),
    "sheet": (Sheet, "model entries knots decoder"),
    "anchors": (Anchors, "models outputs decoder"),
    "member": (Member, "kind n_rows trend basis scores n_scored"),
    "uncertainty": (Uncertainty, "kernel centres factor squares levels gaps"),
    "model": (CurveModel, "mean scores basis trends uncertainty slack unit"),
}
_TAGS = {kind: tag for tag, (kind, _) in _PARTS.items()}


def store(part: Any) -> Any:
    if isinstance(part, BranchModel):
        return {"part": "branches"} | store_model(part)
    if isinstance(part, Frame):
        return {"part": "frame"} | part._asdict()
    if tag := _TAGS.get(type(part)):
        entries = part if isinstance(part, tuple) else [getattr(part, f.name) for f in fields(part)]
        return {"part": tag} | dict(zip(_PARTS[tag][1].split(), map(store, entries), strict=True))
    return [store(each) for each in part] if isinstance(part, list | tuple) else part


def load(stored: Any) -> Any:
    if isinstance(stored, list):
        return [load(each) for each in stored]
    if not isinstance(stored, dict):
        return np.array(stored) if isinstance(stored, np.ndarray) else stored  # out of a memory map
    if stored["part"] == "branches":
        return load_model(stored)
    if stored["part"] == "frame":
        return Frame(**{key: each for key, each in stored.items() if key != "part"})
    kind, keys = _PARTS[stored["part"]]
    return kind(*(load(stored[key]) for key in keys.split() if key in stored))
