"""f on its way to other processes."""

import pickle
import uuid
from collections.abc import Sequence
from contextlib import suppress

from joblib import wrap_non_picklable_objects

from .._cache.manifest import Differences, Manifest
from .._core.jit import Array
from ..exceptions import EvaluationError
from .arguments import Function
from .calling import FAILURES, Convention, Failure, Outcome, run_task

_compared: dict[str, Differences] = {}  # in a worker, by parcel


class Unusable(EvaluationError):
    """Workers cannot run f at any point."""


class OtherCode(Unusable):
    """A worker has imported another version of one of the user's modules."""


class Parcel:
    """f, pickled once. Workers unpack it themselves, since a pool takes an error for a crash."""

    def __init__(self, f: Function, by_reference: bool = False) -> None:
        self.data = _pickle(f, by_reference)
        self._manifest, self._token = Manifest.of(f), uuid.uuid4().hex

    def run(self, points: Array, rows: Array, convention: Convention, stop: bool) -> Outcome:
        """Do a task in a worker. Raises OtherCode, at which joblib starts new workers."""
        self._manifest.expect_imports()
        try:
            (f,) = pickle.loads(self.data)
        except FAILURES as error:
            failure = Unusable(
                f"f cannot be loaded in a worker: {error!r}. Install or copy what f imports to "
                "the workers, mend its unpickling, or fit without workers."
            )
            # The cause may be an old module that lacks a new definition.
            refuse_other_code(self._manifest.compare())
            return Outcome(rows, convention, failures=[Failure(rows, failure)])
        if self._token not in _compared:
            _compared[self._token] = self._manifest.compare()
        differences = _compared[self._token]
        refuse_other_code(differences)
        if not len(rows):
            return Outcome(rows, convention)
        outcome = run_task(f, points, rows, convention, stop)
        outcome.other_settings = differences.settings
        return outcome


def refuse_other_code(differences: Differences) -> None:
    if differences.outdated:
        raise OtherCode(
            f"A worker still runs an old version of {_listed(differences.outdated)}, whose file "
            "has changed since. Restart the workers: client.restart() for Dask, or else Python."
        )
    if differences.code:
        raise OtherCode(
            f"A worker imports other code for {_listed(differences.code)} than this process runs. "
            "Reload what you have edited, and give the workers the same files."
        )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:5])


def _pickle(f: Function, by_reference: bool) -> bytes:
    if by_reference:  # a forked worker has the script's globals, also those that cannot be pickled
        with suppress(Exception):
            return pickle.dumps((f,))
    try:
        return pickle.dumps(wrap_non_picklable_objects((f,), keep_wrapper=False))
    except Exception as error:
        raise Unusable(
            f"f cannot be pickled for the workers: {error!r}. Create locks, files and "
            'connections inside f, or use threads: joblib.parallel_config(backend="threading"), '
            "or fit without workers."
        ) from error
