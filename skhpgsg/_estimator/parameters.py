"""Checks of the constructor's parameters."""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._core.jit import Array
from .._core.outputs import OutputScale
from .._core.settings import Settings
from .._grid.tree import MAX_DEGREE
from .._refinement.learner import BUILDERS

MAX_LEVEL_SUM = 100
BRANCHES = ("auto", "smooth")
STRATEGIES = ("greedy", "kink", "linear", "quadratic", "highest")


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def check_integer(name: str, value: Any, lowest: int, highest: float = np.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not lowest <= int(value) <= highest
    ):
        allowed = f"of at least {lowest}" if np.isinf(highest) else f"from {lowest} to {highest}"
        raise ValueError(f"{name} must be an integer {allowed}, got {value!r}.")
    return int(value)


def check_auto_or_count(name: str, value: Any) -> int | None:
    if is_auto(value):
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f'{name} must be "auto" or an integer of at least 1, got {value!r}.')
    return int(value)


def check_thresholds(name: str, value: Any) -> Array | None:
    """Return one threshold or one per output, or None for "auto"."""
    if is_auto(value):
        return None
    thresholds = np.array(value, dtype=object, ndmin=1)
    numeric = all(isinstance(each, int | float | np.integer | np.floating) for each in thresholds)
    if not (numeric and len(thresholds) and all(0 <= each < np.inf for each in thresholds)):
        raise ValueError(
            f'{name} must be "auto", a finite number >= 0, or a list by output, got {value!r}.'
        )
    return thresholds.astype(np.float64)


def check_timeout(value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise ValueError(f"timeout must be None or a number of seconds above 0, got {value!r}.")
    return float(value) if float(value) < np.inf else None


def check_out_of_bounds(value: Any) -> str:
    return check_choice("out_of_bounds", value, ("raise", "clip", "nan"))


def check_output_scale(value: Any) -> OutputScale:
    def checked(scale: Any) -> str:
        return str(check_choice("output_scale", scale, ("linear", "log")))

    if isinstance(value, Mapping):
        return {key: checked(scale) for key, scale in value.items()}
    is_list = isinstance(value, list | tuple | np.ndarray) and np.size(value) and np.ndim(value)
    return [checked(scale) for scale in value] if is_list else checked(value)


def check_settings(model: Any) -> Settings:
    """Check the parameters that both estimators have, and return those that shape the grid."""
    if not (
        model.branches is None or (isinstance(model.branches, str) and model.branches in BRANCHES)
    ):
        raise ValueError(f'branches must be None, "auto" or "smooth", got {model.branches!r}.')
    check_choice("on_error", model.on_error, ("raise", "skip"))
    check_timeout(model.timeout)
    check_out_of_bounds(model.out_of_bounds)
    if not (is_auto(model.vectorized) or isinstance(model.vectorized, bool | np.bool_)):
        raise ValueError(f'vectorized must be "auto", True or False, got {model.vectorized!r}.')
    for name in ("warm_start", "asynchronous"):
        if not isinstance(value := getattr(model, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {value!r}.")
    if not isinstance(model.verbose, bool | np.bool_):
        check_integer("verbose", model.verbose, 0)
    if model.n_jobs is not None and (not isinstance(model.n_jobs, Integral) or model.n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a nonzero integer, got {model.n_jobs!r}.")
    try:
        seed = model.random_state
        if not isinstance(seed, Integral) or int(seed) < 0:
            seed = check_random_state(seed).randint(2**31)
    except ValueError:
        raise ValueError(
            f"random_state must be None, an integer >= 0 or a RandomState, got {seed!r}."
        ) from None

    return Settings(
        strategy=check_choice("strategy", model.strategy, STRATEGIES),
        refinement=check_choice("refinement", model.refinement, BUILDERS),
        p_max=check_integer("p_max", model.p_max, 1, MAX_DEGREE),
        w_max=check_thresholds("w_max", model.w_max),
        w_kink=check_thresholds("w_kink", model.w_kink),
        q_min=check_integer("q_min", model.q_min, 0, MAX_LEVEL_SUM),
        q_max=check_integer("q_max", model.q_max, 0, MAX_LEVEL_SUM),
        max_evals=check_integer("max_evals", model.max_evals, 1),
        find_breakpoints=is_auto(model.breakpoints),
        seed=int(seed),
        branches=model.branches,
        batch_size=check_auto_or_count("batch_size", model.batch_size),
        asynchronous=bool(model.asynchronous),
        skips_failures=model.on_error == "skip",
    )
