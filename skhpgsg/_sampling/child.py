"""The process that calls f under a time limit, and the messages that it exchanges."""

import faulthandler
import os
import queue
import signal
import sys
import threading
from contextlib import suppress
from typing import IO, Any

import numpy as np
import psutil

from .arguments import Function
from .calling import Failure
from .labels import BadReply
from .pickled import Unusable, dumps, loads

_SECONDS_OF_GRACE = 30.0  # after the time limit, before a child without a supervisor ends itself
_LONGEST_SECONDS = 1e6  # that faulthandler takes on every platform


def send(pipe: IO[bytes], message: Any) -> None:
    data = dumps(message)
    pipe.write(len(data).to_bytes(8) + data)
    pipe.flush()


def receive(pipe: IO[bytes]) -> Any:
    size = int.from_bytes(pipe.read(8))
    if not size or len(data := pipe.read(size)) < size:
        raise EOFError
    return loads(data)


def kill_tree(pid: int) -> None:
    """Kill the leader of a process group, with all that it has started.

    A program may have left the group, and an orphan is no descendant, so both are sought.
    """
    with suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                process.kill()
    with suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(pid, signal.SIGKILL)
        else:
            os.kill(pid, signal.SIGTERM)


def serve(stdout: int) -> None:
    """Load f, and then answer each request: a call's arguments, or None for the differences."""
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(stdout, 1)
    pickled, timeout = receive(incoming)
    try:
        f = pickled.load()
    except Unusable as error:
        send(outgoing, error)
        return
    send(outgoing, None)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    is_calling = threading.Event()

    def listen() -> None:
        with suppress(EOFError):
            while True:
                requests.put(receive(incoming))
        if is_calling.is_set():  # the supervisor has died
            kill_tree(os.getpid())
        requests.put(False)

    threading.Thread(target=listen, daemon=True).start()
    while (request := requests.get()) is not False:
        if request is None:
            send(outgoing, pickled.differences(f, has_run=True))
            continue
        is_calling.set()
        if timeout < _LONGEST_SECONDS:  # needs no GIL, unlike the listener
            faulthandler.dump_traceback_later(timeout + _SECONDS_OF_GRACE, exit=True, file=2)
        reply = _call(f, *request)
        faulthandler.cancel_dump_traceback_later()
        is_calling.clear()
        try:
            send(outgoing, reply)
        except OSError:
            return
        except Exception:
            send(outgoing, _failure(BadReply(f"{reply!r:.80}. Return real numbers")))


def _call(f: Function, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    try:
        return f(*args, **kwargs)
    except BaseException as error:
        return _failure(error)
    finally:
        with suppress(Exception):
            sys.stdout.flush()


def _failure(error: BaseException) -> Failure:
    return Failure(np.empty(0, int), error)  # which knows how to pickle any exception
