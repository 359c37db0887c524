"""f on its way to other processes."""

import pickle
import sys
import threading
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from joblib import wrap_non_picklable_objects

from .._cache.changes import Author
from .._cache.identity import Snapshot
from .._cache.modules import Differences, ModuleState
from .._cache.reach import FULL, PASSIVE
from .._core.jit import Array
from ..exceptions import EvaluationError
from .arguments import Function
from .calling import FAILURES, Convention, Failure, Outcome, run_task


class Unusable(EvaluationError):
    """Workers cannot run f at any point."""


class StaleWorker(Unusable):
    """A worker has one of the user's modules from earlier, and a new worker would not."""


@dataclass
class _Verdict:
    differences: Differences
    was_imported: bool  # some module of f, before f came
    is_final: bool = False


# In a worker: the verdicts by token, and the latest f as it was before its first call.
_verdicts: dict[str, _Verdict] = {}
_latest: list[Snapshot] = []
_lock = threading.RLock()


class PickledFunction:
    """f, pickled once. Workers load it themselves, since a pool takes an error for a crash.

    With `has_key`, workers compare all that the cache's key holds, at whatever cost.
    """

    def __init__(self, f: Function, has_key: bool = False, by_reference: bool = False) -> None:
        self.token, self._effort = uuid.uuid4().hex, FULL if has_key else PASSIVE
        self.data = b""
        if by_reference:  # a forked worker has the script's globals, also unpicklable ones
            with suppress(Exception):
                self.data = pickle.dumps((f,))
        has_script = not self.data
        self.data = self.data or _pickle(f)
        snapshot = Snapshot(f, self._effort)
        self._modules = ModuleState.of(snapshot, without_script=has_script)
        self._author = snapshot.author.without_reals

    def run(
        self, points: Array, rows: Array, convention: Convention, stop: bool, picky: bool = False
    ) -> Outcome:
        """Do a task in a worker. If `picky`, a used worker whose f differs declines it."""
        try:
            f = self.load(picky)
        except StaleWorker:
            raise
        except Unusable as error:
            return Outcome(rows, convention, failures=[Failure(rows, error)])
        if not len(rows):
            return Outcome(rows, convention)
        outcome = run_task(f, points, rows, convention, stop)
        outcome.differences = self.differences(f, has_run=bool(outcome.replies))
        return outcome

    def load(self, picky: bool = False) -> Function:
        with _lock:
            verdict = _verdicts.get(self.token)
            was_imported = not sys.modules.keys().isdisjoint(self._modules.sources)
            if verdict is None:
                while _latest:
                    _latest.pop().note_changes()
            try:
                f = loads(self.data)
            except FAILURES as error:
                # The cause may be an old module that lacks a new definition.
                refuse_outdated(sorted(self._modules.other_sources()))
                raise (StaleWorker if picky and was_imported else Unusable)(
                    f"f cannot be loaded in a worker: {error!r}. Install or copy what f imports "
                    "to the workers, mend its unpickling, or fit without workers and timeout."
                ) from None
            if verdict is None:
                differences = Differences()
                if self._modules.parts:
                    _latest.append(self._snapshot(f, self._author))
                    differences = self._still(self._modules.compare(_latest[-1]), f)
                verdict = _verdicts[self.token] = _Verdict(differences, was_imported)
        refuse_outdated(verdict.differences.outdated)
        if picky and verdict.was_imported and verdict.differences.names:
            raise StaleWorker
        return f

    def differences(self, f: Function, has_run: bool) -> Differences:
        """Say how this worker's f differs. A first call may end that, by loading what it needs."""
        with _lock:
            verdict = _verdicts[self.token]
            if has_run and not verdict.is_final:
                verdict.differences, verdict.is_final = self._still(verdict.differences, f), True
            return verdict.differences

    def _still(self, differences: Differences, f: Function) -> Differences:
        """Leave out the globals that calls have since brought into line with the sender's."""
        if not differences.names:
            return differences
        return differences.among(self._modules.compare(self._snapshot(f, author=b"")))

    def _snapshot(self, f: Function, author: bytes) -> Snapshot:
        effort = self._effort._replace(imports=True)  # as f is about to do here
        return Snapshot(f, effort, Author(author, author, lambda: None))


def refuse_outdated(names: Sequence[str]) -> None:
    if names:
        raise StaleWorker(
            f"A worker runs an old version of {', '.join(names[:5])}, or another file's. Give the "
            "workers the same files, and restart them: client.restart() for Dask, or else Python."
        )


def dumps(value: Any) -> bytes:
    """Pickle a script's functions and classes too, by value."""
    return pickle.dumps(wrap_non_picklable_objects((value,), keep_wrapper=False))


def loads(data: bytes) -> Any:
    return pickle.loads(data)[0]


def _pickle(f: Function) -> bytes:
    try:
        return dumps(f)
    except Exception as error:
        raise Unusable(
            f"f cannot be pickled for the workers: {error!r}. Create locks, files and "
            'connections inside f, or use threads: joblib.parallel_config(backend="threading"), '
            "or fit without workers and timeout."
        ) from error
