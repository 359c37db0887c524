"""What the package does to the whole process: BLAS threads, and Ctrl-C while it compiles."""

import threading
from concurrent.futures import ThreadPoolExecutor

from support import run_python
from threadpoolctl import threadpool_info, threadpool_limits

from skhpgsg._core.blas import one_blas_thread


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_overlapping_threads_leave_the_blas_as_they_found_it():
    has_entered, has_left = threading.Event(), threading.Event()

    def outlast():
        with one_blas_thread():
            has_entered.set()
            has_left.wait()

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        with one_blas_thread(), one_blas_thread():
            inside = pool.submit(outlast)
            has_entered.wait()
            limited = blas_threads()
        has_left.set()
        inside.result()
        assert limited == {1} and blas_threads() == {2}


KERNEL = """
import signal, sys
from numba.core import event
from skhpgsg._core.jit import kernel

sys.stderr = sys.stdout

@kernel
def double(x):
    return 2 * x

class Press(event.RecordingListener):
    def on_start(self, _):
        signal.raise_signal(signal.SIGINT)

try:
    with event.install_listener("numba:llvm_lock", Press()):
        double(1.0)
except KeyboardInterrupt:
    print("interrupted with", len(double.signatures), "signature")
assert double(2.0) == 4 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""


def test_ctrl_c_waits_for_a_kernel_and_only_compiling_is_announced(tmp_path):
    (tmp_path / "doubling.py").write_text(KERNEL)
    compiled, loaded = (run_python("import doubling", cwd=tmp_path) for _ in range(2))
    assert compiled.count("is compiling") == 1 and "is compiling" not in loaded
    assert all("interrupted with 1 signature" in each for each in (compiled, loaded))
