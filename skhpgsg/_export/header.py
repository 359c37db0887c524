"""The header, which declares the two functions and says what their inputs and outputs are."""

import re
from collections.abc import Iterator, Sequence

from .surrogate import Exported

# The return codes from 0 up.
CODES = {
    "OK": "the answer is set",
    "NOT_FINITE": "an input is NaN or infinite",
    "OUTSIDE_BOX": "an input is outside its bounds",
    "UNKNOWN_LEVEL": "an input is none of its levels",
    "VIOLATES_CONSTRAINT": "the point violates a constraint",
}
_OUTSIDE = {
    "raise": "is refused.",
    "nan": "gets NaN, and the code 0.",
    "clip": "is moved onto it. An unknown level without an order is refused.",
}


def write_header(name: str, model: Exported) -> str:
    prefix, n_inputs = name.upper(), len(model.axes.low)
    lines = [
        f"{name}: a surrogate model, written by skhpgsg. Compile {name}.c, and link with -lm.",
        "",
        "Inputs",
        *(line for axis in range(n_inputs) for line in _describe_input(model, axis)),
        *_describe_constraints(model),
        "",
        "Outputs, each with the estimate of its RMS error",
        *(_describe_output(model, output) for output in range(len(model.logs))),
        "",
        f"A point outside the region {_OUTSIDE[model.out_of_bounds]}",
        "A refused point gets NaN and a code other than 0.",
        "The functions keep no state and allocate nothing, so threads may call them at once.",
    ]
    comment = "".join(f" * {_inert(line)}".rstrip() + "\n" for line in lines)
    codes = "".join(
        f"#define {prefix}_{code} {number} /* {meaning} */\n"
        for number, (code, meaning) in enumerate(CODES.items())
    )
    return f"""/*
{comment} */
#ifndef SKHPGSG_{name}_H
#define SKHPGSG_{name}_H

#define {prefix}_N_INPUTS {n_inputs}
#define {prefix}_N_OUTPUTS {len(model.logs)}

{codes}
#ifdef __cplusplus
extern "C" {{
#endif

/* Sets y[j] to output j at the point x. */
int {name}_predict(const double *x, double *y);

/* Sets g[j * {prefix}_N_INPUTS + i] to the derivative of output j by input i. */
int {name}_gradient(const double *x, double *g);

#ifdef __cplusplus
}}
#endif

#endif
"""


def _describe_input(model: Exported, axis: int) -> Iterator[str]:
    start, levels = _entry("x", axis, model.input_names), model.axes.levels.get(axis)
    low, high = float(model.axes.low[axis]), float(model.axes.high[axis])
    if levels is None:
        yield f"{start} from {low} to {high}" if low < high else f"{start} fixed at {low}"
    elif levels.is_numeric:
        yield f"{start} one of {', '.join(map(repr, levels.codes.tolist()))}"
    else:
        yield f"{start} the index of its label"
        yield from (f"      {index} = {label!r}" for index, label in enumerate(levels.labels))


def _describe_constraints(model: Exported) -> Iterator[str]:
    if (constraints := model.constraints) is None:
        return
    yield from ("", "Constraints")
    for row, limit in zip(constraints.matrix.tolist(), constraints.limits.tolist(), strict=True):
        terms = [f"{weight} * x[{axis}]" for axis, weight in enumerate(row) if weight]
        yield f"  {' + '.join(terms) or 0} <= {limit}"
    if constraints.grid is not None:
        yield f"  {constraints.grid.n_outputs} nonlinear, as the fit approximated them"


def _describe_output(model: Exported, output: int) -> str:
    error = f"{model.errors[output]:.3g}" + (" of its logarithm" if model.logs[output] else "")
    return f"{_entry('y', output, model.output_names)} {error}"


def _entry(array: str, index: int, names: Sequence[str] | None) -> str:
    return f"  {array}[{index}]" + (":" if names is None else f" {str(names[index])!r}:")


def _inert(text: str) -> str:
    """Escape, as Python would, what could end a comment, open one, or join two lines."""
    text = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    return re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?|\\(?= *$)", lambda at: f"\\x{ord(at[0]):02x}", text)
