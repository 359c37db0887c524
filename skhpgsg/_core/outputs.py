"""The outputs' names, and the scale on which each is modelled."""

from collections.abc import Sequence

import numpy as np

from .jit import Array

# One scale for all outputs, one for each, or a dict by name or index.
OutputScale = str | list[str] | dict[str | int, str]


def name_output(output: int, names: Sequence[str] | None) -> str:
    return f"output {output}" if names is None else f"output {names[output]!r}"


def numbers_in(names: Sequence[str] | None) -> Array | None:
    """Return the finite numbers that all the names spell, as those of a numeric index do."""
    try:
        numbers = np.array(names or (), np.float64)
    except ValueError:
        return None
    return numbers if len(numbers) and np.isfinite(numbers).all() else None


def find_output(key: str | float, n_outputs: int, names: Sequence[str] | None) -> int:
    """Return the column that an output's name or index stands for. A float is first a position."""
    if isinstance(key, float) and (positions := numbers_in(names)) is not None and key in positions:
        return int(np.argmax(positions == key))
    keys = [*(names or ()), *range(n_outputs)]
    if key not in keys and str(key) in keys:  # a label, such as a date, is named by its text
        key = str(key)
    if key not in keys:
        by_name = f" or one of {list(names)}" if names else " (the outputs have no names)"
        raise ValueError(f"There is no output {key!r}. Give an index below {n_outputs}{by_name}.")
    return keys.index(key) % n_outputs


def find_logs(scale: OutputScale, n_outputs: int, names: Sequence[str] | None) -> Array:
    """Say of each output whether its logarithm is modelled."""
    if isinstance(scale, str):
        return np.full(n_outputs, scale == "log")
    if isinstance(scale, list):
        if len(scale) not in (1, n_outputs):
            raise ValueError(
                f"output_scale has {len(scale)} entries for {n_outputs} outputs. Give one scale, "
                "or one per output."
            )
        return np.resize(np.array(scale) == "log", n_outputs)
    logs = np.zeros(n_outputs, bool)
    for key, each in scale.items():
        logs[find_output(key, n_outputs, names)] = each == "log"
    return logs


def to_model_values(values: Array, logs: Array) -> Array:
    return np.log(values, out=np.array(values), where=logs) if logs.any() else values


def to_user_values(values: Array, logs: Array) -> Array:
    return np.exp(values, out=np.array(values), where=logs) if logs.any() else values


def find_not_positive(values: Array, logs: Array) -> tuple[int, int] | None:
    """Return the row and the output of a value that has no logarithm, if there is one."""
    if not (logs.any() and (bad := (values <= 0) & logs).any()):
        return None
    return divmod(int(bad.argmax()), bad.shape[1])
