"""Imports run one way, from the estimators down to the ground."""

import ast
from pathlib import Path

import pytest

import skhpgsg

PACKAGE = Path(skhpgsg.__file__).parent
MODELS = {
    "_core",
    "_domain",
    "_grid",
    "_refinement",
    "_branches",
    "_curves",
    "_regression",
    "_analysis",
    "_plateaus",
}
MAY_IMPORT = {
    "_core": set(),
    "_grid": {"_core"},
    "_refinement": {"_core", "_grid"},
    "_analysis": {"_core", "_grid"},
    "_domain": {"_core", "_grid"},
    "_branches": {"_core", "_domain"},
    "_curves": {"_core", "_domain", "_grid", "_branches"},
    "_plateaus": {"_core"},
    "_regression": {"_core", "_grid"},
    "_loop": MODELS,
    "_tables": MODELS,
    "_export": MODELS | {"_tables"},
    "_cache": {"_core", "exceptions"},
    "_sampling": {"_core", "_loop", "_cache", "exceptions"},
    "_plots": {"_core", "_estimator", "_sampling"},
    "_estimator": MODELS
    | {"_loop", "_tables", "_export", "_cache", "_sampling", "_levels", "exceptions"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_from_those_below(layer):
    imported = {
        node.module.split(".")[0]
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(PACKAGE).parts)
    }
    assert imported <= MAY_IMPORT[layer]


def test_the_top_holds_what_users_import_and_the_layers():
    public = "__init__ _interpolator _regressor _levels _model_selection plot problems exceptions"
    assert {path.stem for path in PACKAGE.glob("*.py")} == set(public.split())
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)
