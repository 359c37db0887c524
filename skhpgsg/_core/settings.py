"""What a refinement is asked to do, and why it may stop."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .jit import Array

StopReason = Literal["w_max", "max_evals", "q_max", "resolution", "noise"]

DEFAULT_MAX_EVALS = 100_000
AUTO_W_MAX = 1e-3  # of each output's spread
_ROUNDING = 16 * np.finfo(float).eps  # a surplus is a signed sum of many rounded values


@dataclass(frozen=True, eq=False)
class Settings:
    """The estimator's parameters, checked. None stands for "auto"."""

    strategy: str
    refinement: str
    p_max: int
    w_max: Array | None
    w_kink: Array | None
    q_min: int
    q_max: int
    max_evals: int
    find_breakpoints: bool
    seed: int
    branches: str | None = None
    batch_size: int | None = None
    asynchronous: bool = False
    skips_failures: bool = True

    @property
    def spends_budget(self) -> bool:
        return self.w_max is not None and bool((self.w_max == 0).any())

    @property
    def asks_ahead(self) -> bool:
        """Whether the grid must fill a batch, even before the values that would guide it."""
        return bool(self.batch_size) or self.asynchronous

    @property
    def fills_batches(self) -> bool:
        """Whether a free worker is reason enough for a call."""
        return bool(self.batch_size) or (self.asynchronous and self.spends_budget)

    def check_n_outputs(self, n_outputs: int) -> None:
        for name, thresholds in (("w_max", self.w_max), ("w_kink", self.w_kink)):
            if thresholds is not None and n_outputs and len(thresholds) not in (1, n_outputs):
                raise ValueError(
                    f"{name} has {len(thresholds)} entries for {n_outputs} outputs. "
                    "Give one number, or one per output."
                )


def spread_and_noise(lowest: Array, highest: Array) -> tuple[Array, Array]:
    noise = np.maximum(_ROUNDING * np.maximum(highest, -lowest), np.finfo(float).tiny)
    return highest - lowest, noise


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Per output, in the units of f, given the values seen so far."""

    spread: Array
    noise: Array  # a smaller surplus may be rounding or noise alone
    w_max: Array
    w_kink: Array
    unit: Array  # makes outputs comparable: w_max, or its default where that is 0
    rounding: Array

    @classmethod
    def from_range(
        cls,
        settings: Settings,
        lowest: Array,
        highest: Array,
        spread: Array | None = None,
        floors: Array | float = 0.0,
    ) -> "Thresholds":
        """`spread` replaces the whole range where not all values matter alike, unless those that
        matter are all equal: a tolerance of 0 would be met only at rounding.

        `floors` are the sizes below which f's own noise hides a surplus.
        """
        whole, rounding = spread_and_noise(lowest, highest)
        noise = np.maximum(rounding, floors)
        spread = whole if spread is None else np.where(spread > rounding, spread, whole)
        default = np.maximum(AUTO_W_MAX * spread, noise)
        w_max = default
        if settings.w_max is not None:
            w_max = np.where(settings.w_max > 0, np.maximum(settings.w_max, noise), 0.0)
        w_kink = spread if settings.w_kink is None else settings.w_kink + np.zeros_like(spread)
        return cls(spread, noise, w_max, w_kink, np.where(w_max > 0, w_max, default), rounding)

    def magnitudes(self, differences: Array) -> Array:
        """Return each row's largest entry in multiples of `unit`; rounding counts as 0."""
        size = np.abs(differences)
        return (np.where(size > self.noise, size, 0.0) / self.unit).max(axis=1)
