"""A function whose values are kept on disk."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._cache import format1
from .._cache.bytecode import digest
from .._cache.identity import Watch, code_key, title, unreadable
from .._cache.manifest import Differences, Manifest
from .._cache.shelf import Shelf
from .._cache.store import Identity, Store
from .._core.ledger import Ledger
from .._core.warn import warn
from .arguments import Function, read_call
from .labels import positions
from .parcel import refuse_other_code
from .sampler import Sampler

_begun_here: set[tuple[Path, bytes]] = set()  # functions whose first values this process stored


class CachedFunction:
    """Keep every value of `f` in an SQLite file, so that no fit pays for it again.

    Pass it to ``fit`` in place of `f`. The fitting process writes each value as soon as it
    arrives; workers never touch the file. Several fits and functions can share one file.

    Parameters
    ----------
    f : callable
        A function of one point or of a batch.
    path : path-like
        The file. It is created on first use, and never overwritten.
    version : str, default=""
        Part of the key. Change it when f changes in a way that the rest does not show: a data
        file, an external program, an installed library.
    name : str, default=None
        Your own key, which outlives any edit. By default the key is a hash of the code of f, of
        all your own code that it reaches, and of the data that this code is bound to or names.
    verify : bool, default=True
        Before a process first reuses stored values, call f at one of them, and warn if it differs.
        Set it to False for a noisy f.
    """

    def __init__(
        self,
        f: Function,
        path: str | os.PathLike[str],
        version: str = "",
        *,
        name: str | None = None,
        verify: bool = True,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be callable, got {f!r:.80}. Use CachedFunction(f, path).")
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"name must be None or a text that is not empty, got {name!r:.80}.")
        if not isinstance(verify, bool | np.bool_):
            raise ValueError(f"verify must be True or False, got {verify!r:.80}.")
        self.f, self.path, self.version = f, Path(path).expanduser().absolute(), version
        self.name, self.verify = name, bool(verify)
        self._start()
        if name is None and (kinds := unreadable(f)):
            warn(
                f"The cache cannot read a {' or a '.join(kinds)} that f uses, so a change to "
                "it would go unnoticed. Change version= when it changes, or give a name=."
            )

    def _start(self) -> None:
        self.__wrapped__ = self.f  # lends its signature
        self._aliases: dict[str, str] = {}  # the name in the process that sent this object
        self._old_key: str | None = None
        self._sender: Manifest | None = None
        self._watch = Watch()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Return f at one point of shape (d,), or at each row of an (n, d) array.

        An f with named inputs takes numbers or columns as its own arguments, or a dict or a
        DataFrame of them. A dict from f comes back as a dict. A Series or a DataFrame comes back
        as an array, always in the order of the first that was stored.
        """
        given, keywords = read_call(self.f, args, kwargs)
        points, ledger = np.atleast_2d(given), Ledger(given.shape[-1])
        with open_function(self) as (f, store):
            assert store is not None
            names = keywords.names if keywords else None
            subject = self.path, store.identity.key
            if subject in _begun_here:  # one who repeats a call expects it to be free
                store.checks_as = None
            with Sampler(f, ledger, store=store, input_names=names, keywords=keywords) as sampler:
                if store.is_new:
                    _begun_here.add(subject)
                sampler.evaluate(np.unique(points + 0.0, axis=0))
            labels = store.first_labels()
        values = ledger.values[ledger.find(points)]
        if labels is not None and set(labels.names) == set(ledger.output_names or ()):
            values = values[:, positions(ledger.output_names or (), labels.names)]
            if labels.from_dict:
                columns = values[0].tolist() if given.ndim == 1 else values.T
                return dict(zip(labels.names, columns, strict=True))
        values = values[:, 0] if values.shape[1] == 1 else values
        return values[0] if given.ndim == 1 else values

    @contextmanager
    def _open(self) -> Iterator[Shelf]:
        if self._sender is not None:
            refuse_other_code(Differences(outdated=self._sender.compare().outdated))
            self._sender = None
        with nullcontext(self.name) if self.name else self._watch.calls(self.f) as name:
            name, version = self._aliases.get(name, name), str(self.version)
            identity = Identity(digest(name, version), title(self.f), name, not self.name, version)
            checks_as = (code_key(self.f) if self.name else "") if self.verify else None
            with closing(Store(self.path)) as store:
                yield Shelf(store, identity, self._format_1_key, checks_as)

    def _automatic_name(self) -> str:
        name = self._watch.name(self.f)
        return self._aliases.get(name, name)

    def _format_1_key(self) -> bytes | None:
        with suppress(format1.TooTangled, RecursionError):
            return bytes.fromhex(self._old_key or format1.function_key(self.f, self.version))
        return None

    def _parts_for_key(self) -> list[Any]:
        """What counts when another cached function reaches this one."""
        return [self.name or self.f, self.version]

    def __getstate__(self) -> dict[str, Any]:
        state = {each: getattr(self, each) for each in ("f", "path", "version", "name", "verify")}
        # A search's workers must find the same values, though their f is only a copy.
        automatic = None if self.name else self._automatic_name()
        return state | {
            "automatic": automatic,
            "manifest": tuple(Manifest.of(self.f)),
            "key": self._old_key,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.f, self.path, self.version = state["f"], state["path"], state["version"]
        self.name, self.verify = state.get("name"), state.get("verify", True)
        self._start()
        self._old_key = state["key"]
        sender = Manifest(*state["manifest"]) if "manifest" in state else None
        if sender is not None and sender.compare().any:
            self._sender = sender
        elif state.get("automatic") is not None:
            self._aliases = {self._automatic_name(): state["automatic"]}

    def __repr__(self) -> str:
        options = f", name={self.name!r}" * bool(self.name) + ", verify=False" * (not self.verify)
        return f"CachedFunction({self.f!r}, {str(self.path)!r}, version={self.version!r}{options})"


@contextmanager
def open_function(f: Function) -> Iterator[tuple[Function, Shelf | None]]:
    """Yield the function that workers call, and its stored values if it has any."""
    if isinstance(f, CachedFunction):
        with f._open() as shelf:
            yield f.f, shelf
    else:
        yield f, None
