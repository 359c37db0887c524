"""What compiled code says: a hash of its steps, and the names that it reads and writes."""

import dis
import functools
import hashlib
import inspect
import re
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

from .flow import Step, in_postorder, read_flow

_VARIABLES = ("GLOBAL", "NAME", "DEREF", "ATTR", "METHOD")
_LOADS = {"IMPORT_FROM", "LOAD_SUPER_ATTR", "LOAD_CLASSDEREF"} | {f"LOAD_{v}" for v in _VARIABLES}
_STORES = {f"STORE_{kind}" for kind in _VARIABLES}
_ADDS = {"append", "appendleft", "extend", "add", "update"}  # these tell nothing of the container
_ALTERS = {"setdefault", "pop", "popleft", "insert", "remove", "clear"}
_CONSTRUCTORS = {"__init__", "__new__", "__post_init__", "__setstate__"}
_KINDS_OF_CALL = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR


@dataclass
class Code:
    """A function's code, and that of the functions inside it. Comments and lines do not count."""

    digest: bytes = b""
    anonymous: bytes = b""  # the same without the names of locals, which generated code counts up
    verbatim: bytes = b""  # of the instructions as they stand, which release 0.2 used
    globals: set[str] = field(default_factory=set)
    read: set[str] = field(default_factory=set)  # variables and attributes alike
    written: set[str] = field(default_factory=set)
    accumulated: set[str] = field(default_factory=set)  # by += or append
    imports: set[tuple[str, int, tuple[str, ...]]] = field(default_factory=set)

    @property
    def is_instrumented(self) -> bool:
        """Whether a tool has rewritten it on import, as pytest does to assertions."""
        return not all(name.isidentifier() for name in self.globals)


def digest(*parts: bytes | str) -> bytes:
    hasher = hashlib.blake2b(digest_size=16)
    for part in parts:
        data = part.encode(errors="backslashreplace") if isinstance(part, str) else part
        hasher.update(len(data).to_bytes(8))
        hasher.update(data)
    return hasher.digest()


@functools.lru_cache(maxsize=4096)
def read_code(code: CodeType) -> Code:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    found = Code()
    _sort_names(steps, found)
    if code.co_name in _CONSTRUCTORS:
        found.written.clear()
        found.accumulated.clear()
    n_parameters = code.co_argcount + code.co_kwonlyargcount
    parts = [repr((code.co_varnames[:n_parameters], code.co_flags & _KINDS_OF_CALL))]
    for number, step in enumerate(steps):
        argument = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        parts.append(f"{step.opname} {_spell(argument, 'verbatim')}")
        if isinstance(argument, CodeType):
            inner = read_code(argument)
            for name in ("globals", "read", "written", "accumulated", "imports"):
                getattr(found, name).update(getattr(inner, name))
        elif step.opname == "IMPORT_NAME":
            found.imports.add((argument, steps[number - 2].argval, steps[number - 1].argval or ()))
        elif step.opcode in dis.hasconst:
            for text in argument if isinstance(argument, tuple | frozenset) else [argument]:
                if isinstance(text, str):  # as in getattr(self, "k") or "{0.k}".format(self)
                    found.read.update(re.findall(r"^\w+$|(?<=\.)\w+", text))
    if found.globals & {"globals", "eval"}:
        found.globals |= found.read
    found.verbatim = digest(*parts, code.co_exceptiontable)
    flow, numbers = read_flow(code), {name: n for n, name in enumerate(code.co_varnames)}
    found.digest = digest(parts[0], _hash_flow(flow, "digest", {}))
    found.anonymous = _hash_flow(flow, "anonymous", numbers)
    return found


def _hash_flow(steps: list[Step], kind: str, local_names: dict[str, int]) -> bytes:
    """Hash each step with its successors, so that a block and its copy have one hash."""
    hashes: dict[int, bytes] = {}
    loops: dict[int, int] = {}  # a number for each step at which a loop begins
    for index in in_postorder(steps):
        operation, argument, successors = steps[index]
        if "_FAST" in operation:
            argument = local_names.get(argument, argument)
        rest = [hashes.get(each) or str(loops.setdefault(each, len(loops))) for each in successors]
        hashes[index] = digest(operation, _spell(argument, kind), *rest)
    return digest(hashes[0], *(hashes[index] for index in loops))


def _sort_names(steps: list[dis.Instruction], found: Code) -> None:
    """Count each load as a read, unless it serves only n += 1, c[k] = v or c.append(v)."""
    spans = [step.positions or dis.Positions() for step in steps]
    located = [pair for pair in zip(steps, spans, strict=True) if pair[1].col_offset is not None]
    stores = {(step.argval, span) for step, span in located if step.opname in _STORES}
    items = {(at.lineno, at.col_offset) for step, at in located if step.opname == "STORE_SUBSCR"}
    for step, span, following in zip(steps, spans, steps[1:], strict=False):
        if step.opname in _STORES:
            found.written.add(step.argval)
        if step.opname not in _LOADS:
            continue
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            found.globals.add(step.argval)
        method = following.argval if following.opname in ("LOAD_ATTR", "LOAD_METHOD") else None
        is_updated = (step.argval, span) in stores
        only_writes = (
            method in _ADDS
            or is_updated
            or (method is None and (span.lineno, span.col_offset) in items)
        )
        if is_updated or method in _ADDS - {"update"}:
            found.accumulated.add(step.argval)
        if only_writes or method in _ALTERS:
            found.written.add(step.argval)
        if not only_writes:
            found.read.add(step.argval)


def _spell(constant: Any, kind: str) -> str:
    """`kind` is the field of Code that stands for an inner function."""
    if isinstance(constant, CodeType):
        return getattr(read_code(constant), kind).hex()
    if isinstance(constant, frozenset):
        return repr(sorted(_spell(each, kind) for each in constant))
    if isinstance(constant, tuple):
        return repr(tuple(_spell(each, kind) for each in constant))
    return getattr(constant, "__name__", None) or repr(constant)
