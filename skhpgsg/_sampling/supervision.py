"""Calls of f with a time limit. Only a process can be ended wherever it is stuck, so f gets one."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from .._cache.modules import Differences
from .._core.jit import Array
from .arguments import Function
from .calling import Convention, Failure, Outcome, run_task
from .child import kill_tree, receive, send
from .messages import CallTimedOut, WorkerDied
from .pickled import PickledFunction, Unusable

_SECONDS_TO_EXIT = 2.0  # for an idle process, whose exit handlers may tidy up
# Not multiprocessing, which runs a script again, and refuses to start from a Dask worker.
_BOOTSTRAP = (
    "import sys; sys.path[:] = sys.argv[2:]; from {0} import serve; serve(int(sys.argv[1]))"
)


class _Process:
    """A child that holds f, in a process group of its own."""

    def __init__(self, environment: dict[str, str]) -> None:
        self.is_busy, self.was_killed = True, False
        self._differences: Differences | None = None
        # The child's stdout carries its replies, so f prints to a copy of ours.
        inherited = []
        with suppress(OSError):
            inherited = [os.dup(1)] if os.name == "posix" else []
        code = _BOOTSTRAP.format(send.__module__)
        try:
            self._popen = subprocess.Popen(
                [sys.executable, "-c", code, str([*inherited, 2][0]), *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | environment,
                pass_fds=inherited,
                start_new_session=True,
            )
        except OSError as error:
            raise Unusable(f"No process can be started for timeout=: {error}.") from error
        finally:
            for descriptor in inherited:
                os.close(descriptor)

    @property
    def is_alive(self) -> bool:
        return not self.was_killed and self._popen.poll() is None

    def ask(self, request: Any, seconds: float | None = None) -> Any:
        """Return the child's answer. Raise if it dies or takes too long, once it is gone."""
        assert self._popen.stdin and self._popen.stdout
        timer = threading.Timer(min(seconds or float("inf"), threading.TIMEOUT_MAX), self.kill)
        timer.daemon = True
        try:
            send(self._popen.stdin, request)
            timer.start()
            answer = receive(self._popen.stdout)
            if self.was_killed:  # f may have gone on for a moment without its solver
                raise EOFError
            return answer
        except (EOFError, OSError):
            is_late = self.was_killed
            self.kill()
            if is_late and seconds:
                message = f"it took longer than timeout={seconds:g} s, and was ended"
                raise CallTimedOut(message) from None
            raise WorkerDied from None
        finally:
            timer.cancel()

    def differences(self) -> Differences:
        """Say how the child's f differs from the sender's, after a call that has worked."""
        if self._differences is None:
            self._differences = self.ask(None)
        return self._differences

    def kill(self) -> None:
        if not self.was_killed:
            self.was_killed = True
            kill_tree(self._popen.pid)
        self._popen.wait()

    def hang_up(self) -> None:
        assert self._popen.stdin
        with suppress(OSError):
            self._popen.stdin.close()

    def close(self) -> None:
        assert self._popen.stdout
        self.hang_up()
        try:
            self._popen.wait(_SECONDS_TO_EXIT)
        except subprocess.TimeoutExpired:
            self.kill()
        self._popen.stdout.close()


# By the token of f. They outlive a task, of which a cluster's worker gets one copy each.
_processes: dict[str, list[_Process]] = {}
_ended: set[str] = set()
_lock = threading.Lock()


class SupervisedFunction:
    """A pickled f whose tasks run here, but for the calls themselves."""

    def __init__(
        self, pickled: PickledFunction, timeout: float, environment: dict[str, str] | None = None
    ) -> None:
        self._pickled, self._timeout, self._environment = pickled, timeout, environment or {}
        self.token, self.data = pickled.token, pickled.data

    def run(self, points: Array, rows: Array, convention: Convention, stop: bool) -> Outcome:
        differences = Differences()

        def call(*args: Any, **kwargs: Any) -> Any:
            nonlocal differences
            process = self._borrow()
            try:
                reply = process.ask((args, kwargs), self._timeout)
                if isinstance(reply, Failure):
                    raise reply.error
                if (found := process.differences()).names:
                    differences = found
                return reply
            finally:
                process.is_busy = False

        try:
            self._borrow().is_busy = False  # an f that cannot be loaded has failed at no point
        except Unusable as error:
            return Outcome(rows, convention, failures=[Failure(rows, error)])
        if not len(rows):
            return Outcome(rows, convention)
        outcome = run_task(call, points, rows, convention, stop)
        outcome.differences = differences
        return outcome

    def _borrow(self) -> _Process:
        """Return an idle process, or a new one. Its start counts towards no call's time."""
        with _lock:
            if self.token in _ended:
                raise Unusable("The fit has ended.")
            processes = _processes.setdefault(self.token, [])
            for process in [each for each in processes if not each.is_busy]:
                if process.is_alive:
                    process.is_busy = True
                    return process
                processes.remove(process)
                process.close()
            processes.append(process := _Process(self._environment))
        try:
            if (error := process.ask((self._pickled, self._timeout))) is not None:
                raise error
        except WorkerDied:
            raise Unusable(
                "f cannot be loaded in a worker, which dies before any call. Look for the cause "
                "in the workers' output, or fit without timeout."
            ) from None
        return process


Portable = PickledFunction | SupervisedFunction
Packager = Callable[[Function], Portable]


def end_processes(token: str) -> None:
    """End the processes of a fit, with any call that they are in."""
    with _lock:
        _ended.add(token)
        processes = _processes.pop(token, [])
    for process in processes:
        if process.is_busy:
            process.kill()
        process.hang_up()
    for process in processes:
        process.close()
