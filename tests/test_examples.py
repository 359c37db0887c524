"""Run the examples at a small size, and the code in the docs and the docstrings."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

from skhpgsg import _interpolator, _regressor

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(script, *arguments):
    command = [sys.executable, ROOT / "examples" / script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers_after(label, text):
    return [float(each) for each in re.findall(rf"{label}\s*(\d[\d.]*(?:e[-+]\d+)?)", text)]


def test_quickstart():
    printed = run("quickstart.py")
    assert numbers_after("calls of f:", printed)[0] < 500 and "points per second" in printed
    assert numbers_after("RMS error:", printed)[0] < 2e-3


@pytest.mark.slow
def test_gas_network():
    surrogate, direct, _ = numbers_after(
        "calls:", run("gas_network.py", "--calls", 100, "--samples", 200_000)
    )
    assert surrogate == pytest.approx(direct, rel=0.1)


def test_dispatch():
    assert max(numbers_after("deviation:", run("dispatch.py", "--calls", 300))) < 0.02


@pytest.mark.slow
def test_tuning():
    printed = run("tuning.py", "--calls", 150)
    assert numbers_after(r"points \(", printed)[0] > 70 and "agrees: True" in printed


@pytest.mark.slow
def test_tabular_pipeline():
    assert numbers_after("=", run("tabular_pipeline.py", "--rows", 400))[0] > 0.95


@pytest.mark.slow
def test_dask_cluster():
    assert run("dask_cluster.py", "--calls", 60).startswith("60 calls")


@pytest.mark.slow
def test_quick_reproduction_of_the_paper(tmp_path):
    printed = run("benchmarks/paper.py", "--quick", "--figures", tmp_path)
    assert printed.count(" inputs |") == 8 and "Cut short" in printed
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.parametrize(
    "page", [each for each in PAGES if "```python" in each.read_text()], ids=lambda each: each.name
)
@pytest.mark.slow
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL)
    namespace = {"__name__": "docs"}
    exec(compile("\n".join(blocks), page.name, "exec"), namespace)
    assert namespace["model"].n_evals_ > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda each: each.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", [_interpolator, _regressor])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0 == failed


@pytest.mark.slow
def test_pictures(tmp_path):
    run("pictures.py", tmp_path)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["answers.png", "overview.png"]
