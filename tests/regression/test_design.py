"""Products by blocks, against a design matrix that is written out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import basis_1d, cube, rms_error, uniform

from skhpgsg import HPSparseGridRegressor
from skhpgsg._core.box import Box
from skhpgsg._estimator.parameters import check_settings
from skhpgsg._grid.tree import position_of
from skhpgsg._regression import growth
from skhpgsg._regression.atoms import Atoms
from skhpgsg._regression.design import Design
from skhpgsg._regression.ridge import Basis, Ridge
from skhpgsg._regression.sample import Sample
from skhpgsg.problems import f1

ROWS = {
    "uniform": lambda X: X,
    "skewed": lambda X: X**8,
    "on the knots": lambda X: np.round(8 * X) / 8,
}


def problem(seed, kind, n_rows):
    """Return a design, 30 random terms, and a function that writes out the columns of terms."""
    rng = np.random.default_rng(seed)
    X = ROWS[kind](rng.random((n_rows, 3)))
    box = Box.without_breakpoints(np.zeros(3), np.ones(3))
    sample = Sample.from_rows(box, X, rng.random((n_rows, 2)), rng.uniform(0.5, 2, n_rows))
    atoms = Atoms(sample.unit, box, check_settings(HPSparseGridRegressor()), {})

    def draw(axis):
        atom = rng.choice(atoms.openers[axis])
        for _ in range(rng.integers(4)):
            atom = rng.choice(atoms.successors(atom) or [atom])
        return int(atom)

    def values(number):
        atom, x = atoms[number], sample.unit[atoms.axis(number)]
        if atom.is_power:
            return x**atom.degree
        return basis_1d(position_of(atom.factor), atom.degree, x)

    def columns(terms):
        return np.array([np.prod([sample.root_weights, *map(values, t)], axis=0) for t in terms])

    terms = [tuple(draw(axis) for axis in range(3) if rng.random() < 0.6) for _ in range(30)]
    design = Design(sample, atoms)
    design.adapt_to(terms)
    return design, atoms, terms, columns


@given(st.integers(0, 999), st.sampled_from(list(ROWS)), st.integers(20, 2500))
def test_products_and_ratings(seed, kind, n_rows):
    design, atoms, terms, columns = problem(seed, kind, n_rows)
    matrix, vectors = columns(terms), design.sample.targets
    found = design.products(terms[:12], terms[12:], vectors)
    assert_allclose(np.hstack(found), matrix[:12] @ np.vstack([matrix, vectors]).T, atol=1e-9)
    assert_allclose(design.times(terms, matrix[:, :2]), matrix[:, :2].T @ matrix, atol=1e-9)

    term = max(terms, key=len)[:2]
    moves = [(old, new) for old in term for new in atoms.successors(old)]
    moves += [(-1, new) for new in atoms.openers[2] if 2 not in map(atoms.axis, term)]
    ends = np.array([0, len(moves)])
    squares, sums = design.rate_moves([term], np.array(moves).reshape(-1, 2), ends, vectors)
    old = columns([term])
    assert_allclose(squares, (old**2).sum(), atol=1e-9)
    for (dropped, added), row in zip(moves, sums, strict=True):
        new = columns([{*term, added} - {dropped}])
        assert_allclose(row, np.vstack([new, old, vectors]) @ new[0], atol=1e-9)


def test_the_misfit_is_that_of_the_residuals():
    design, _, terms, _ = problem(0, "uniform", 700)
    empty = Ridge(Basis.empty(design), np.empty(0))
    fit = Ridge(empty.measure(terms).basis, np.full(30, 0.5))
    assert fit.misfit == pytest.approx((fit.residuals**2).sum(), rel=1e-10)


def test_a_large_design_stops_sooner_and_loses_little(monkeypatch):
    X = uniform(cube(4), 12_000, seed=1)
    y = f1(X) + 0.05 * f1(X).std() * np.random.default_rng(2).standard_normal(len(X))
    patient = HPSparseGridRegressor().fit(X, y)
    monkeypatch.setattr(growth, "_LARGE_DESIGN", 10**5)
    brisk = HPSparseGridRegressor().fit(X, y)
    assert len(brisk.history_["n_knots"]) < len(patient.history_["n_knots"])
    assert rms_error(brisk, f1) < 1.2 * rms_error(patient, f1)


@pytest.mark.parametrize(
    ("large", "settings"), [(1, {}), (10**7, {"max_knots": 50, "strategy": "linear"})]
)
def test_an_effect_that_no_cubic_has_is_learnt_at_five_values(monkeypatch, large, settings):
    def f(X):
        effect = np.array([0, 0.3, -0.2, 0.4, 0])[(4 * X[:, 0]).astype(int)]
        return effect + np.abs(X[:, 1] - 0.3) + np.sin(6 * X[:, 2] * X[:, 3])

    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(5, size=4000) / 4, rng.random((4000, 3))])
    monkeypatch.setattr(growth, "_LARGE_DESIGN", large)
    model = HPSparseGridRegressor(**settings).fit(X[:3000], f(X[:3000]) + rng.normal(0, 0.02, 3000))
    assert np.std(model.predict(X[3000:]) - f(X[3000:])) < 0.05  # the best cubic leaves 0.2
