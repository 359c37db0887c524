"""A C file in the making: the kernels that a model needs, and the constant data that they read.

Each kernel in `kernels/` declares its data as structs. Their declarations are read here, so a
field is filled by name, takes its C type from the kernel, and cannot be left out or misplaced.
"""

import functools
import math
import re
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

# In an order in which each follows those that it needs.
_NEEDS = {
    "function": (),
    "inputs": ("function",),
    "constraints": ("inputs",),
    "grid": ("function",),
    "frame": ("function",),
    "product": (),
    "branch_model": ("frame",),
    "branches": ("branch_model",),
    "curves": ("frame", "product"),
    "expansion": ("curves",),
    "anchors": ("branch_model",),
    "sweep": ("function",),
    "lines": ("branch_model", "curves"),
    "network": ("frame", "product"),
    "registration": ("curves",),
    "continued": ("function",),
    "plateaus": ("function",),
    "surrogate": ("constraints",),
}
_NUMBERS = {"double": np.float64, "int": np.int64, "unsigned char": np.int64}
_PER_LINE = {"double": 4, "int": 12, "unsigned char": 32}
_MAX_ENTRIES = 2**31 - 1  # the kernels index with int
_FIELDS = re.compile(r"(?:const )?(unsigned char|\w+) (.*)", re.DOTALL)


class Record(NamedTuple):
    """The initialiser of one struct."""

    struct: str
    text: str


class Source:
    def __init__(self) -> None:
        self._kernels: set[str] = set()
        self._sizes: dict[str, int] = {}
        self._names: dict[tuple[str, str], str] = {}  # by type and contents, so equals are shared

    def reserve(self, **sizes: int) -> None:
        """Make the kernels' arrays of these sizes at least so large. C has no empty ones."""
        for name, size in sizes.items():
            self._sizes[name] = max(self._sizes.get(name, 1), int(size))

    def record(self, struct: str, /, **values: Any) -> Record:
        """A pointer takes numbers, a record, a list of records, or None."""
        kernel, fields = _structs()[struct]
        if set(values) != set(fields):
            raise TypeError(f"The struct {struct} has {list(fields)}, got {list(values)}.")
        self._include(kernel)
        entries = (self._entry(*fields[name], values[name]) for name in fields)
        return Record(struct, "{" + ", ".join(entries) + "}")

    def function(self, struct: str, /, **values: Any) -> Record:
        """Return a `Function` that runs a kernel on its data."""
        data = self.pointer(struct, self.record(struct, **values))
        return Record("Function", f"{{run_{struct.lower()}, {data}}}")

    def pointer(self, kind: str, entries: Any) -> str:
        """Define a constant array, and return its name."""
        if entries is None:
            return "NULL"
        lines = _number_lines(kind, entries) if kind in _NUMBERS else _record_lines(kind, entries)
        if not lines:
            return "NULL"
        return self._names.setdefault((kind, ",\n".join(lines)), f"table{len(self._names)}")

    def text(self) -> str:
        sizes = "".join(f"#define {name} {size}\n" for name, size in sorted(self._sizes.items()))
        kernels = [_read(each) for each in _NEEDS if each in self._kernels]
        tables = [
            f"static const {kind} {name}[] = {{\n{contents}\n}};\n"
            for (kind, contents), name in self._names.items()
        ]
        return "\n".join([sizes, *kernels, *tables])

    def _include(self, kernel: str) -> None:
        self._kernels.add(kernel)
        for each in _NEEDS[kernel]:
            self._include(each)

    def _entry(self, kind: str, is_pointer: bool, value: Any) -> str:
        if is_pointer:
            return self.pointer(kind, value)
        return _literal(float(value)) if kind == "double" else str(int(value))


def _literal(number: float) -> str:
    """The shortest digits that give the double back. C++ before 2017 has no hexadecimal ones."""
    if math.isfinite(number):
        return repr(number)
    return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"


def _number_lines(kind: str, entries: Any) -> list[str]:
    numbers = np.asarray(entries, _NUMBERS[kind]).ravel()
    if len(numbers) > _MAX_ENTRIES:
        raise ValueError(
            f"The model has a table of {len(numbers):,} numbers, which is too large for C. Fit it "
            "with fewer knots or outputs."
        )
    texts, step = list(map(_literal, numbers.tolist())), _PER_LINE[kind]
    return [", ".join(texts[first : first + step]) for first in range(0, len(texts), step)]


def _record_lines(struct: str, records: Record | Sequence[Record]) -> list[str]:
    listed = [records] if isinstance(records, Record) else records
    if wrong := {each.struct for each in listed} - {struct}:
        raise TypeError(f"An array of {struct} cannot hold {wrong}.")
    return [each.text for each in listed]


def _read(kernel: str) -> str:
    return (files(__package__) / "kernels" / f"{kernel}.c").read_text("utf-8")


@functools.cache
def _structs() -> dict[str, tuple[str, dict[str, tuple[str, bool]]]]:
    """Return each struct's kernel, and the type of each field and whether it is a pointer."""
    structs = {}
    for kernel in _NEEDS:
        code = re.sub(r"/\*.*?\*/", "", _read(kernel), flags=re.DOTALL)
        for body, struct in re.findall(r"typedef struct \{(.*?)\} (\w+);", code, re.DOTALL):
            declarations = [_FIELDS.findall(each.strip())[0] for each in body.split(";")[:-1]]
            fields = {
                name.strip(" *\n"): (kind, "*" in name)
                for kind, names in declarations
                for name in names.split(",")
            }
            structs[struct] = kernel, fields
    return structs
