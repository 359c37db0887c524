"""What export writes, what it refuses, and that a refusal loses nothing."""

import errno
import subprocess
from copy import copy
from pathlib import Path

import numpy as np
import pytest
from compiling import AS_C, AS_CPP, compile_with
from sklearn.exceptions import NotFittedError
from support import cube, fit

from skhpgsg import Categorical, Discrete, HPSparseGridInterpolator
from skhpgsg._grid.predictor import GridPredictor

NAMES = ["a */ b", "/* c", "d??/", "e\\", "f\ng\r", "Δp\0\u202e\ud800", '{h} %s "$i"', "*//*/"]


@pytest.fixture(scope="module")
def model():
    return fit(lambda X: X[:, 0] + X[:, 1] ** 2, cube(2), 30)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_two_exports_link_into_one_cpp_program(model, tmp_path):
    other = fit(lambda X: 3 * X[:, 0], cube(1), 9)
    for name, each in [("grid", model), ("run", other)]:
        each.export(str(tmp_path / f"{name}.c"))
        compile_with(AS_C, "-c", tmp_path / f"{name}.c", "-o", tmp_path / f"{name}.o")
    (tmp_path / "main.cpp").write_text("""
        #include <stdio.h>
        #include "grid.h"
        #include "run.h"
        int main() {
            double x[GRID_N_INPUTS] = {0.25, 0.5}, y[GRID_N_OUTPUTS], g[RUN_N_INPUTS], far = 2;
            if (grid_predict(x, y) != GRID_OK || run_gradient(x, g) != RUN_OK) return 1;
            printf("%g %g ", y[0], g[0]);
            printf("%d", run_predict(&far, y) == RUN_OUTSIDE_BOX);
        }""")
    files = [tmp_path / each for each in ("main.cpp", "grid.o", "run.o")]
    compile_with(AS_CPP[:2], *files, "-o", tmp_path / "main")
    assert subprocess.check_output([tmp_path / "main"], text=True) == "0.5 3 1"


def test_the_header_describes_inputs_and_outputs(tmp_path):
    bounds = {"speed": (1, 2.5), "n": Discrete([4, 2]), "metal": Categorical(["tin", "iron"])}
    model = fit(
        lambda speed, n, metal, gap: {"flow": np.sin(speed * n), "cost": speed + len(metal)},
        bounds | {"gap": (3, 3)},
        60,
        vectorized=False,
        output_scale={"cost": "log"},
    )
    model.export(tmp_path / "pump.c")
    header, (flow, cost) = (tmp_path / "pump.h").read_text(), model.error_estimate_
    lines = ["x[0] 'speed': from 1.0 to 2.5", "x[1] 'n': one of 2.0, 4.0", "0 = 'tin'"]
    lines += ["1 = 'iron'", "x[3] 'gap': fixed at 3.0", f"y[0] 'flow': {flow:.3g}"]
    lines += [f"y[1] 'cost': {cost:.3g} of its logarithm"]
    assert [line for line in lines if f" {line}\n" not in header] == []


def test_names_stay_text(tmp_path):
    bounds = dict.fromkeys(NAMES, (0, 1)) | {"label": Categorical(NAMES)}
    model = fit(lambda **x: {name: x[name] for name in NAMES}, bounds, 30, vectorized=False)
    model.export(tmp_path / "odd.c")
    for compiler in (AS_C, AS_CPP):
        compile_with(compiler, "-fsyntax-only", tmp_path / "odd.c")
    comment = (tmp_path / "odd.h").read_text("utf-8").split("*/")[0].split("\n")
    for name in NAMES:
        assert sum(repr(name) in unescaped(line) for line in comment) == 3


def unescaped(line):
    return line.replace(r"\x2f", "/").replace(r"\x2a", "*").replace(r"\x3f", "?")


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        *(
            (f"{each}.c", ValueError, "no C identifier")
            for each in ("a-b", "2a", "é", "a.b", "a\n")
        ),
        *((each, ValueError, 'ends in ".c"') for each in ("a", "a.h", "a.cpp", ".c")),
        ("missing/a.c", FileNotFoundError, "no folder"),
    ],
)
def test_a_bad_name_is_refused(model, tmp_path, name, error, message):
    with pytest.raises(error, match=message):
        model.export(tmp_path / name)
    assert contents(tmp_path) == {}


def test_other_refusals_write_nothing(model, tmp_path):
    with pytest.raises(NotFittedError):
        HPSparseGridInterpolator().export(tmp_path / "a.c")
    with pytest.raises(TypeError, match="name of a file"):
        model.export(None)
    with pytest.raises(ValueError, match="out_of_bounds"):
        copy(model).set_params(out_of_bounds="wrap").export(tmp_path / "a.c")
    (tmp_path / "a.h").mkdir()
    with pytest.raises(IsADirectoryError, match="is a folder"):
        model.export(tmp_path / "a.c")
    assert [path.name for path in tmp_path.iterdir()] == ["a.h"]


def test_an_unknown_predictor_is_refused_and_the_earlier_export_stays(model, tmp_path):
    class Shifted(GridPredictor):
        pass

    model.export(tmp_path / "a.c")
    before, changed = contents(tmp_path), copy(model)
    changed._predictor = Shifted(model._predictor._deviation)
    with pytest.raises(NotImplementedError, match="Shifted"):
        changed.export(tmp_path / "a.c")
    assert contents(tmp_path) == before and set(before) == {"a.c", "a.h"}


def test_a_full_disk_leaves_the_earlier_export(model, tmp_path, monkeypatch):
    def write_text(path, text, encoding):
        path.write_bytes(text[:99].encode())
        if "#ifndef" in text:
            raise OSError(errno.ENOSPC, "No space left on device")

    model.export(tmp_path / "a.c")
    before = contents(tmp_path)
    monkeypatch.setattr(Path, "write_text", write_text)
    with pytest.raises(OSError, match=r"a\.c.*No space left"):
        model.export(tmp_path / "a.c")
    assert contents(tmp_path) == before
