"""Compile an export, call it, and compare it with the model."""

import ctypes
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

STRICT = ["-Wall", "-Wextra", "-Wshadow", "-pedantic", "-Werror"]
AS_C, AS_CPP = ["cc", "-std=c99"], ["c++", "-std=c++11", "-x", "c++"]
_CHECKED_AS_CPP = set()


def compile_with(compiler, *arguments):
    if shutil.which(compiler[0]) is None:
        stop = pytest.fail if os.environ.get("SKHPGSG_REQUIRE_COMPILER") else pytest.skip
        stop(f"There is no compiler {compiler[0]!r} on the PATH to build the export with.")
    done = subprocess.run([*compiler, *STRICT, *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


class Compiled:
    """Each method returns the answers, and the return codes."""

    def __init__(self, model, level="-O0"):
        self._shape = np.size(model.error_estimate_), model.n_features_in_
        with tempfile.TemporaryDirectory() as folder:
            code, library = Path(folder, "model.c"), Path(folder, "model.so")
            model.export(code)
            compile_with(AS_C, level, "-shared", "-fPIC", code, "-o", library, "-lm")
            self.structs = frozenset(re.findall(r"^} (\w+);", code.read_text(), re.MULTILINE))
            if self.structs not in _CHECKED_AS_CPP:  # once for each set of kernels, as it is slow
                compile_with(AS_CPP, "-fsyntax-only", code)
                _CHECKED_AS_CPP.add(self.structs)
            self._library = ctypes.CDLL(str(library))

    def predict(self, X):
        return self._call(self._library.model_predict, X, self._shape[:1])

    def gradient(self, X):
        return self._call(self._library.model_gradient, X, self._shape)

    def _call(self, function, X, shape):
        X = np.array(X, np.float64, order="C")
        out = np.full((len(X), *shape), 1e300)  # shows an entry that is left unset
        function.argtypes = [ctypes.c_void_p] * 2
        codes = [function(x.ctypes.data, y.ctypes.data) for x, y in zip(X, out, strict=True)]
        return out, np.array(codes)


def assert_agrees(model, X, passed=None, level="-O0"):
    """`passed` holds the points as C takes them, if that differs. Returns the compiled model."""
    compiled, passed = Compiled(model, level), np.array(X if passed is None else passed, float)
    (values, codes), (slopes, slope_codes) = compiled.predict(passed), compiled.gradient(passed)
    assert not codes.any() and not slope_codes.any()
    true = model.predict(X).reshape(values.shape)
    true_slopes = model.gradient(X).reshape(slopes.shape)
    assert_array_equal(np.isnan(values), np.isnan(true))
    assert_array_equal(np.isnan(slopes), np.isnan(true_slopes))
    ranges = np.nanmax(true, axis=0) - np.nanmin(true, axis=0)
    tolerances = 1e-7 * ranges + 1e-14 * np.nanmax(np.abs(true), axis=0)
    assert (np.nanmax(np.abs(values - true), axis=0) <= tolerances).all()
    # A slope is measured by the change that it would make across the points.
    widths = np.ptp(passed, axis=0)
    changes = np.abs(slopes - true_slopes) * np.where(widths > 0, widths, 1)
    changes[np.isclose(slopes, true_slopes, rtol=1e-10, atol=0)] = 0  # steep on a curved axis
    assert (np.nanmax(changes, axis=(0, 2)) <= tolerances).all()
    return compiled


def around(model, count=300, margin=0.1):
    """Return points in and around the box, some of them on its faces and on breakpoints."""
    rng, (low, high) = np.random.default_rng(0), model.bounds_.T
    X = low + (high - low) * rng.uniform(-margin, 1 + margin, (count, len(low)))
    for places in (low, high, np.array(model.breakpoints_, float)):
        X = np.where((rng.random(X.shape) < 0.05) & ~np.isnan(places), places, X)
    return X
