"""A function whose values are kept on disk."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from .._cache import format1
from .._cache.identity import Snapshot, Watch, blind_spots, code_key, title
from .._cache.modules import Differences, ModuleState, edited_since_import
from .._cache.reach import PASSIVE
from .._cache.store import Identity, Store
from .._cache.values import StoredValues
from .._core.ledger import Ledger, rows_not_among
from .._core.levels import label_of
from .._core.warn import warn
from .arguments import Function, find_keywords, likely_names, read_call
from .labels import positions
from .messages import describe_differences
from .pickled import refuse_outdated
from .sampler import Sampler, select_values

_begun_here: set[tuple[Path, str, str]] = set()  # those whose first values this process stored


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
        Before a fit reuses stored values, call f at one of them, and warn if it differs.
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
        if name is None and (unseen := blind_spots(f)):
            warn(
                f"The cache cannot read {' or '.join(unseen)}, so a change there may go "
                "unnoticed. Give a name=, and change version= when f changes."
            )

    def _start(self) -> None:
        self.__wrapped__ = self.f  # lends its signature
        # For its name here, the name and the legacy name in the process that sent this object.
        self._aliases: dict[str, tuple[str, str]] = {}
        self._old_key: str | None = None
        self._differences = Differences()  # from that process
        self._watch = Watch()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Return f at one point of shape (d,), or at each row of an (n, d) array.

        An f with named inputs takes numbers or columns as its own arguments, or a dict or a
        DataFrame of them. A dict from f comes back as a dict. A Series or a DataFrame comes back
        as an array, always in the order of the first that was stored.
        """
        given, keywords, levels = read_call(self.f, args, kwargs)
        points, ledger = np.atleast_2d(given), Ledger(given.shape[-1])
        with open_function(self) as (f, store):
            assert store is not None
            names = keywords.names if keywords else None
            subject, store.checks_once = (self.path, store.identity.name, str(self.version)), True
            if subject in _begun_here:  # one who repeats a call expects it to be free
                store.checks_as = None
            with Sampler(
                f, ledger, store=store, input_names=names, keywords=keywords, levels=levels
            ) as sampler:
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

    def rows(
        self, inputs: Sequence[str] | int | None = None, *, with_exceptions: bool = False
    ) -> tuple[Any, Any]:
        """Return ``(X, y)`` of the values that the file holds for this function, for ``known=``.

        f is not called. The rows are sorted, and NaN marks a failure that f returned. X is a dict
        of columns if f takes its inputs by name, and y is one if f labels its outputs.

        Parameters
        ----------
        inputs : list of str or int, default=None
            Their names, or their number. Needed only if an error asks for it.
        with_exceptions : bool, default=False
            Add a row of NaN for each point at which f raised an exception or ran out of time. A
            fit that knows those rows takes them for a region that fails, and checks it just once.
        """
        with self._open() as store:
            store.checks_as = None
            names, widths = self._find_rows(store, inputs)
            if len(widths) > 1:
                raise ValueError(
                    f"The cache holds points of {' and of '.join(map(str, widths))} inputs for "
                    f"this function. Choose one kind, as in rows({widths[0]})."
                )
            if not widths:
                return np.empty((0, 0)), np.empty(0)
            ledger, labels = Ledger(widths[0]), store.first_labels()
            with Sampler(
                self.f, ledger, skip_failures=True, store=store, input_names=names
            ) as sampler:
                sampler.take_stored()
                if with_exceptions:
                    raised = rows_not_among(store.raised_points(widths[0]), ledger.points)
                    ledger.record(raised, np.full((len(raised), 1), np.nan))
        order = np.lexsort(ledger.points.T[::-1])
        X, y = ledger.points[order], ledger.values[order]
        if any(label_of(each) is not each for each in np.unique(X).tolist()):
            X = np.frompyfunc(label_of, 1, 1)(X)
        outputs = dict(zip(ledger.output_names or (), y.T, strict=False))
        if labels is not None and set(labels.names) == set(outputs):
            outputs = {name: outputs[name] for name in labels.names}
        return (
            dict(zip(names, X.T, strict=True)) if names else X,
            outputs or (y[:, 0] if y.shape[1] == 1 else y),
        )

    def _find_rows(
        self, store: StoredValues, inputs: Sequence[str] | int | None
    ) -> tuple[Sequence[str] | None, list[int]]:
        """Return the names of the inputs under which f has values, and the widths of its points."""
        choices: list[list[str] | None] = [None, *likely_names(self.f)]
        if isinstance(inputs, Iterable) and not isinstance(inputs, str):
            choices = [list(map(str, inputs))]
        elif not (inputs is None or isinstance(inputs, Integral)):
            raise TypeError(f"inputs must be a list of names, or a number, got {inputs!r:.80}.")
        for names in choices:
            try:
                keywords = find_keywords(self.f, names)
            except TypeError:
                if names and len(choices) == 1:
                    raise
                continue
            select_values(store, keywords)
            count = len(names) if names else inputs
            if widths := [each for each in store.widths() if count in (None, each)]:
                return names, widths
        if inputs is None and store.has_other_inputs():
            raise ValueError(
                "The cache holds values of this function, but not the names of their inputs. "
                'Give those of the fit, as in rows(["a", "b"]).'
            )
        return None, []

    @contextmanager
    def _open(self) -> Iterator[StoredValues]:
        refuse_outdated(edited_since_import(self._differences.outdated))
        if self._differences.names:
            warn(describe_differences(self._differences.names, "here than where it was pickled"))
        with nullcontext() if self.name else self._watch.calls(self.f) as snapshot:
            heading, name, legacy_name = title(self.f), str(self.name), None
            if snapshot is not None:
                heading += f" {snapshot.hash_data()}"
                name, legacy_name = self._names(snapshot)
            identity = Identity(b"", heading, name, not self.name, str(self.version))
            checks_as = (code_key(self.f) if self.name else "") if self.verify else None
            with closing(Store(self.path)) as store:
                yield StoredValues(store, identity, self._format_1_key, legacy_name, checks_as)

    def _names(self, snapshot: Snapshot) -> tuple[str, Callable[[], str]]:
        """Return the automatic name, and a way to that of release 0.2."""
        if snapshot.name not in self._aliases:
            return snapshot.name, snapshot.legacy_name
        name, legacy_name = self._aliases[snapshot.name]
        return name, lambda: legacy_name

    def _snapshot(self) -> Snapshot:
        return Snapshot(self.f, PASSIVE) if self.name else self._watch.snapshot(self.f)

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
        name, legacy_name = self._names(snapshot := self._snapshot())
        return state | {
            "names": None if self.name else (name, legacy_name()),
            "modules": tuple(ModuleState.of(snapshot)),
            "key": self._old_key,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.f, self.path, self.version = state["f"], state["path"], state["version"]
        self.name, self.verify = state.get("name"), state.get("verify", True)
        self._start()
        self._old_key = state["key"]
        if "modules" in state:
            sender, snapshot = ModuleState(*state["modules"]), self._snapshot()
            self._differences = sender.compare(snapshot)
            if state["names"] and not self._differences.names:
                self._aliases = {snapshot.name: state["names"]}

    def __repr__(self) -> str:
        options = f", name={self.name!r}" * bool(self.name) + ", verify=False" * (not self.verify)
        return f"CachedFunction({self.f!r}, {str(self.path)!r}, version={self.version!r}{options})"


@contextmanager
def open_function(f: Function) -> Iterator[tuple[Function, StoredValues | None]]:
    """Yield the function that workers call, and its stored values if it has any."""
    if isinstance(f, CachedFunction):
        with f._open() as stored:
            yield f.f, stored
    else:
        yield f, None
