"""Everything that a function can reach, as a graph in which each object is read once."""

import argparse
import sys
import warnings
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from hashlib import blake2b
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .bytecode import Code, digest
from .contents import SCALARS, Contents, as_constant, read_contents
from .origins import import_own

MAX_OBJECTS = 300_000  # some seconds of reading; an array or a list of numbers is one object
_WIDTHS = (1000, 30)  # beyond that limit, objects with more parts than this are left unread
_DEPTH = 6  # and so are those that lie this far from any code
LINK = b"see"  # begins the label of a second way to an object, and its address follows
_SORTING_DEPTH = 6  # members of a set that are alike this far down come in any order
_DATA = (*SCALARS, np.generic, np.ndarray, list, tuple, dict, set, deque)
_READS_ANY_NAME = {"getattr", "vars", "__dict__", "attrgetter", "asdict", "astuple", "eval"}
_ONLY_DESCRIBE = {"__repr__", "__str__"}


@dataclass(eq=False, slots=True)
class Node:
    value: Any
    label: bytes = b""
    edges: dict[str, "Node | bytes"] = field(default_factory=dict)  # bytes: a constant's label
    data: Collection[str] = ()  # the edges that are variables with plain data
    code: Code | None = None
    is_unordered: bool = False
    is_unreadable: bool = False
    namespace: dict[str, Any] | None = None  # if it is a module's globals
    depth: int = 0  # steps from the function, class or module that led to it


class Entry(NamedTuple):
    """One place in the graph. Its address is a hash of the way there."""

    label: bytes
    parent: bytes
    node: Node | None
    name: str = ""  # under which the parent holds it


Entries = dict[bytes, Entry]  # by address


class Effort(NamedTuple):
    """A key needs both. Without a cache, a look at f should have no effects and no great cost."""

    imports: bool = True  # the user's modules that f would import
    reads_files: bool = True  # those that are mapped into memory


FULL, PASSIVE = Effort(), Effort(imports=False, reads_files=False)


class Reach:
    """The graph. Of a module it holds only the globals that some code in it names.

    A `legacy` one is that of release 0.2. With a `width`, large and deep data are left unread.
    """

    def __init__(
        self, root: Any, effort: Effort = FULL, legacy: bool = False, width: int | None = None
    ) -> None:
        self._effort, self._legacy, self.width = effort, legacy, width
        self._known: dict[int, tuple[Any, Node | bytes]] = {}  # holds values, so ids stay theirs
        self._waiting: deque[Node] = deque()
        self._names: set[str] = set()
        self._modules: dict[Node, dict[str, Any]] = {}  # those used as objects, by attribute
        self.namespaces: dict[int, Node] = {}
        self.nodes: list[Node] = []
        self.root = Node(root, edges={"f": self._find(root)})
        with warnings.catch_warnings(action="ignore"):  # of pickling, which nobody asked for
            while self._waiting and len(self.nodes) + len(self._waiting) <= MAX_OBJECTS:
                self._read(self._waiting.popleft())
                if not self._waiting:
                    self._follow_attributes()
        self.is_complete = not self._waiting
        self.read, self.written, self.accumulated = self._names_in_use()

    @classmethod
    def within_limit(cls, root: Any, effort: Effort = FULL) -> "Reach":
        for width in (None, *_WIDTHS):
            if (reach := cls(root, effort, width=width)).is_complete:
                break
        return reach

    def entries(self) -> Entries:
        """Return each place by its address, parents first, less what f only writes."""
        reads_any = bool(self.read & _READS_ANY_NAME)
        ignored = set() if reads_any else self.written - self.read
        colours = self._colours() if any(node.is_unordered for node in self.nodes) else {}
        entries = {b"": Entry(b"", b"", self.root)}
        addresses, waiting = {self.root: b""}, deque([self.root])
        namesakes: Counter[bytes] = Counter()
        while waiting:
            node = waiting.popleft()
            here = addresses[node]
            only_named = type(node.value) is argparse.Namespace and not reads_any
            for name, child in _in_order(node, colours):
                variable = name.lstrip(".")
                if name in node.data and (
                    variable in ignored or (only_named and variable not in self._names)
                ):
                    continue
                address = blake2b(here + ascii(name).encode(), digest_size=16).digest()
                if isinstance(child, bytes):
                    entries[address] = Entry(child, here, None, variable)
                    continue
                if child not in addresses:
                    home = address
                    if child.namespace is not None:  # has one address, whoever refers to it
                        namesakes[child.label] += 1
                        home = digest(child.label, str(namesakes[child.label]))
                    addresses[child] = home
                    entries[home] = Entry(child.label, here, child, variable)
                    waiting.append(child)
                if addresses[child] != address:
                    entries[address] = Entry(LINK + addresses[child], here, None, variable)
        return entries

    def _find(self, value: Any, depth: int = 0) -> Node | bytes:
        if id(value) not in self._known:
            found: Node | bytes | None = as_constant(value)
            if found is None and issubclass(type(value), ModuleType):
                found = self._namespace(vars(value), value)
                self._modules[found] = vars(value)
            elif found is None:
                found = Node(value, depth=depth)
                self._waiting.append(found)
            self._known[id(value)] = value, found
        return self._known[id(value)][1]

    def _namespace(self, names: dict[str, Any], holder: Any) -> Node:
        if id(names) not in self.namespaces:
            name = str(names.get("__name__")).replace("__mp_main__", "__main__")
            module = sys.modules.get(name)
            holder = module if getattr(module, "__dict__", None) is names else holder
            self.namespaces[id(names)] = Node(holder, digest(name), data=set(), namespace=names)
        return self.namespaces[id(names)]

    def _read(self, node: Node) -> None:
        is_skipped = not self._effort.reads_files and type(node.value) is np.memmap
        try:
            contents = Contents("file") if is_skipped else read_contents(node.value, self._legacy)
        except Exception:  # an object's own hooks can raise anything
            contents = Contents(type(node.value).__qualname__, is_unreadable=True)
        node.label, node.code = digest(contents.label), contents.code
        node.is_unordered, node.is_unreadable = contents.is_unordered, contents.is_unreadable
        parts, depth = contents.parts | contents.variables, node.depth + 1
        if issubclass(type(node.value), type | FunctionType):
            depth = 0
        elif self.width is not None and (len(parts) > self.width or depth > _DEPTH):
            parts = {}
        node.edges = {name: self._find(part, depth) for name, part in parts.items()}
        if contents.variables:
            node.data = {k for k, v in contents.variables.items() if issubclass(type(v), _DATA)}
        self.nodes.append(node)
        if node.code is not None:
            self._follow_code(node, node.value, node.code)

    def _follow_code(self, node: Node, f: FunctionType, code: Code) -> None:
        self._names |= code.read | code.written
        node.edges["(globals)"] = namespace = self._namespace(f.__globals__, f)
        self._follow_names(namespace, f.__globals__, code.globals)
        for statement in sorted(code.imports):
            if not self._effort.imports and statement[0] not in sys.modules:
                continue
            if (module := import_own(*statement, f.__globals__)) is not None:
                node.edges[repr(statement)] = self._find(module)

    def _follow_attributes(self) -> None:
        n_modules = 0
        while n_modules < len(self._modules):  # a package holds more
            n_modules = len(self._modules)
            for node, names in list(self._modules.items()):
                wanted = names.keys() if self._names & _READS_ANY_NAME else self._names
                self._follow_names(node, names, wanted)

    def _follow_names(self, node: Node, names: dict[str, Any], wanted: Collection[str]) -> None:
        assert isinstance(node.data, set)
        for name in (names.keys() & wanted) - node.edges.keys():
            if not (name.startswith("__") and name.endswith("__")):
                node.edges[name] = self._find(names[name])
                if issubclass(type(names[name]), _DATA):
                    node.data.add(name)

    def _names_in_use(self) -> tuple[set[str], set[str], set[str]]:
        """Return what is read, written and accumulated, but for methods that no code names."""
        read: set[str] = set()
        written: set[str] = set()
        accumulated: set[str] = set()
        unnamed: dict[str, list[Node]] = {}
        seen, waiting = set(), [self.root]
        while waiting:
            if (node := waiting.pop()) in seen:
                continue
            seen.add(node)
            if node.code is not None:
                read |= node.code.read
                written |= node.code.written
                accumulated |= node.code.accumulated
                for name in node.code.read | node.code.written:
                    waiting += unnamed.pop(name, [])
            is_class = issubclass(type(node.value), type)
            for name, child in node.edges.items():
                if isinstance(child, bytes):
                    continue
                is_implicit = name.startswith("__") and name not in _ONLY_DESCRIBE
                if is_class and not (
                    is_implicit or name.isdigit() or name in read or name in written
                ):
                    unnamed.setdefault(name, []).append(child)
                else:
                    waiting.append(child)
        return read, written, accumulated

    def _colours(self) -> dict[Node, bytes]:
        """Hash each node with its surroundings, to sort sets by something other than addresses."""
        colours = {node: node.label for node in self.nodes}
        for _ in range(_SORTING_DEPTH):
            colours = {
                node: digest(
                    node.label, *(_colour(c, colours) for _, c in _in_order(node, colours))
                )
                for node in self.nodes
            }
        return colours


def _colour(child: Node | bytes, colours: dict[Node, bytes]) -> bytes:
    return child if isinstance(child, bytes) else colours.get(child, child.label)


def _in_order(node: Node, colours: dict[Node, bytes]) -> Iterator[tuple[str, Node | bytes]]:
    if not node.is_unordered:
        return ((name, node.edges[name]) for name in sorted(node.edges))
    members = sorted(node.edges.values(), key=lambda child: _colour(child, colours))
    return ((str(number), member) for number, member in enumerate(members))
