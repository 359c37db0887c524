"""Dumps, stored formats, and importing the package."""

import functools
import os
import pickle
import pickletools
import shutil
from pathlib import Path

import joblib
import numpy as np
import pytest
from fixtures import simulator
from numpy.testing import assert_allclose, assert_array_equal
from support import Recorder, cube, fit, run_python, uniform

import skhpgsg
from skhpgsg import CachedFunction, HPSparseGridInterpolator
from skhpgsg._estimator import persistence
from skhpgsg.problems import f1

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_memory_mapped_dump_works_where_f_does_not_exist(tmp_path):
    model = fit(lambda X: f1(X), cube(3), 500, breakpoints=[0.51, None, None])
    X = uniform(cube(3), 100)
    joblib.dump((model, X, model.predict(X), model.gradient(X), model.variance()), tmp_path / "m")
    code = """
        import sys, joblib
        model, X, values, slopes, variance = joblib.load(sys.argv[1], mmap_mode="r")
        print((model.predict(X) == values).all(), (model.gradient(X) == slopes).all())
        print(model.variance() == variance)
    """
    assert run_python(code, tmp_path / "m").split() == ["True"] * 3


def test_a_dump_names_no_code_but_the_estimator_and_numpy():
    running = HPSparseGridInterpolator().start(cube(2))
    running.tell(running.ask(), f1(running.ask())).predict([[0, 0]])
    for model in (fit(f1, cube(2), 50), running):
        operations = pickletools.genops(pickle.dumps(model, protocol=3))
        names = {argument for operation, argument, _ in operations if operation.name == "GLOBAL"}
        others = {name for name in names if not name.startswith("numpy")}
        assert others == {"skhpgsg._interpolator HPSparseGridInterpolator"}


def test_a_newer_dump_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(persistence, "FORMAT_VERSION", 99)
        dump = pickle.dumps(fit(f1, cube(2), 10))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade skhpgsg"):
        pickle.loads(dump)


@pytest.mark.parametrize("kind", ["function", "data", "running"])
def test_version_1_dumps_open_whole(kind):
    model, expected = joblib.load(FIXTURES / "models_v1.joblib")[kind]
    assert_allclose(model.predict(expected.pop("X")), expected.pop("predictions"), atol=1e-13)
    for name, value in expected.items():
        np.testing.assert_equal(getattr(model, name), value, err_msg=name)
    rows = model.knots_[:5] * 0.99 + model.knots_[0] * 0.01
    assert (model.predict(rows, return_std=True)[1] >= 0).all()
    assert not model.predict_regime(rows).any()
    stored = {"max_evals", "w_max", "breakpoints"}
    defaults = type(model)().get_params()
    assert all(
        value == defaults[key] for key, value in model.get_params().items() if key not in stored
    )


def test_version_1_dumps_continue_without_repeating_a_call():
    models = joblib.load(FIXTURES / "models_v1.joblib")
    finished, f = models["function"][0], Recorder(simulator.response)
    known = finished.knots_
    with pytest.warns(UserWarning, match="another name or code"):
        finished.set_params(warm_start=True, max_evals=300).fit(f, simulator.BOUNDS)
    assert (
        len(f.points) == 100
        and len(np.unique(np.vstack([known, f.points]), axis=0)) == len(known) + 100
    )

    running = models["running"][0]
    while len(X := running.ask()):
        running.tell(X, simulator.response(X))
    assert running.n_evals_ == 200


def test_a_version_1_cache_still_serves_its_functions(tmp_path, monkeypatch):
    path = shutil.copy(FIXTURES / "cache_v1.db", tmp_path)
    expected = simulator.response(simulator.POINTS)
    monkeypatch.setattr(simulator, "np", None)  # any call would fail now
    for f in (
        simulator.response,
        functools.partial(simulator.response, gain=1.0),
        simulator.Model([1.0]),
    ):
        assert_array_equal(
            CachedFunction(f, path, version="a", verify=False)(simulator.POINTS), expected
        )


def test_import_compiles_nothing_and_needs_no_writable_folder(tmp_path):
    # Files where the cache folders should be: even root cannot write into those.
    package = Path(
        shutil.copytree(
            Path(skhpgsg.__file__).parent,
            tmp_path / "skhpgsg",
            ignore=shutil.ignore_patterns("__pycache__"),
        )
    )
    for marker in package.rglob("__init__.py"):
        marker.with_name("__pycache__").touch()
    blocked = str(package / "__pycache__")
    code = """
        import gc, sys, numba, numpy as np, skhpgsg
        kind = numba.core.registry.CPUDispatcher
        n_compiled = sum(len(each.signatures) for each in gc.get_objects() if type(each) is kind)
        print(skhpgsg.__file__, n_compiled, "matplotlib" in sys.modules)
        print(skhpgsg._grid.kernels.all_inside(np.ones((1, 1)), np.zeros(1), np.zeros(1)))
    """
    environment = os.environ | {
        "HOME": blocked,
        "XDG_CACHE_HOME": blocked,
        "NUMBA_CACHE_DIR": blocked,
    }
    printed = run_python(code, cwd=tmp_path, env=environment).split()
    assert printed == [str(package / "__init__.py"), "0", "False", "False"]
