"""The C code answers as predict and gradient do, for every kind of model."""

from copy import copy
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pytest
from compiling import around, assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import stats
from support import REFINEMENTS, STRATEGIES, cube, fit, uniform

from skhpgsg import HPSparseGridRegressor
from skhpgsg._branches.committee import Committee
from skhpgsg._branches.learning import _model_of
from skhpgsg._branches.model import BranchModel
from skhpgsg._branches.predictor import BranchPredictor
from skhpgsg._branches.process.hyperparameters import Tuned
from skhpgsg._branches.process.posterior import Posterior, Rows
from skhpgsg._branches.process.prior import CURVED, Prior, directions
from skhpgsg._branches.process.transform import OutputTransform
from skhpgsg._branches.structure.candidate import Candidate
from skhpgsg._branches.structure.gates import Gate, Plane
from skhpgsg._branches.training import Trained
from skhpgsg._core.classifier import classify
from skhpgsg._core.frame import Frame
from skhpgsg._core.perceptron import random_layers
from skhpgsg._curves.basis import Basis, Split
from skhpgsg._curves.ensemble import KINDS
from skhpgsg._curves.kinks import Anchors, Sheet
from skhpgsg._curves.network import Network
from skhpgsg._curves.predictor import CurvePredictor
from skhpgsg._curves.registration import Registration
from skhpgsg._curves.trend import Decoder
from skhpgsg._plateaus.predictor import PlateauPredictor
from skhpgsg._tables.predictor import WithAddedError

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def answering_with(model, predictor):
    changed = copy(model)
    changed._predictor = predictor
    return changed


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(STRATEGIES), st.sampled_from(REFINEMENTS))
def test_random_grids(seed, strategy, refinement):
    rng = np.random.default_rng(seed)
    n_inputs, n_outputs = rng.integers(1, 6), rng.integers(1, 4)
    low, widths = rng.normal(size=n_inputs), 10 ** rng.uniform(-3, 3, n_inputs)
    is_fixed = (rng.random(n_inputs) < 0.2) & (np.arange(n_inputs) > 0)
    has_kink = (rng.random(n_inputs) < 0.4) & ~is_fixed
    mixing, scales = rng.normal(size=(n_inputs, n_outputs)), 10 ** rng.uniform(-9, 9, n_outputs)
    model = fit(
        lambda X: scales * np.exp(np.abs(np.sin((X - low) / widths @ mixing + 1) - 0.4)),
        np.column_stack([low, low + widths * ~is_fixed]),
        200,
        strategy=strategy,
        refinement=refinement,
        breakpoints=np.where(has_kink, low + 0.3 * widths, np.nan),
        output_scale=list(rng.choice(["linear", "log"], n_outputs)),
        out_of_bounds=str(rng.choice(["clip", "nan"])),
    )
    assert_agrees(model, np.vstack([around(model), model.knots_]))


def test_a_grid_with_more_chains_than_are_followed_at_once():
    def f(X):
        return np.column_stack([np.abs(np.sin(X.sum(axis=1))), np.exp(X @ np.arange(8) / 9)])

    model = fit(f, cube(8), 4000, out_of_bounds="clip")
    assert_agrees(model, np.vstack([around(model, 100), model.knots_[::50]]), level="-O1")


def test_a_constant():
    model = fit(lambda X: 0 * X[:, 0] + 2.5, [(0, 1), (3, 3)], 20, out_of_bounds="clip")
    assert_agrees(model, around(model), level="-O1")


def test_curved_axes():
    inputs = [
        stats.loguniform(1e-3, 2),
        stats.cauchy(),
        -stats.make_distribution(stats.lognorm)(s=3),
        (0, 1),
    ]

    def f(X):
        return np.abs(np.log(X[:, 0] / 0.3)) * np.arctan(X[:, 1]) + np.log(-X[:, 2]) * X[:, 3]

    model = fit(f, inputs, 300, breakpoints=[0.3, 0.7, None, None], out_of_bounds="clip")
    assert {curve.kind for curve in model._domain.axes.curves} == {"linear", "log", "asinh"}
    inside = model._domain.axes.to_user(model._domain.box.to_user(uniform([(-1, 1)] * 4, 200)))
    on_breakpoints = np.where([1, 1, 0, 0], [0.3, 0.7, 0, 0], inside[:20])
    assert_agrees(model, np.vstack([inside, on_breakpoints, around(model, 50)]))


@pytest.mark.parametrize("name", ["models_v1", "models_v2"])
def test_released_dumps(name):
    for model, _ in joblib.load(FIXTURES / f"{name}.joblib").values():
        assert_agrees(model.set_params(out_of_bounds="clip"), around(model))


@pytest.mark.parametrize("version", [3, 4, 5])
def test_released_dumps_with_ordered_levels(version):
    for model, X, *_ in joblib.load(FIXTURES / f"ordered_v{version}.joblib").values():
        assert_agrees(model, X)


def test_models_that_are_continued_beyond_their_rows():
    X = np.random.default_rng(0).lognormal(0, 0.5, (80, 3))
    Y = np.column_stack([X.prod(axis=1), np.abs(X[:, 0] - 1.5) + X[:, 1], np.sqrt(X[:, 2])])
    stored = [each[0] for each in joblib.load(FIXTURES / "continued_v5.joblib").values()]
    for model in [HPSparseGridRegressor().fit(X, Y), *stored]:
        assert "Continued" in assert_agrees(model, around(model)).structs


def test_a_released_dump_with_fences():
    model = joblib.load(FIXTURES / "fenced_v2.joblib")[0].set_params(out_of_bounds="clip")
    assert_agrees(model, around(model))


def test_a_table_with_a_wider_box_and_an_added_error():
    X = uniform(cube(2), 60)
    model = HPSparseGridRegressor().fit(X, np.column_stack([X @ [1, 2], np.sin(3 * X[:, 0])]))
    assert (model.bounds_[:, 1] > X.max(axis=0)).all()
    model = answering_with(model, WithAddedError(model._predictor, np.ones(2)))
    assert_agrees(model, around(model))


@pytest.mark.parametrize("of_data", [False, True])
def test_plateaus(of_data):
    def f(X):
        signal = X[:, 0] - X[:, 1] ** 2
        return np.column_stack([signal - signal.clip(-0.2, 0.3), np.exp(signal).clip(0.7, 1.9)])

    X, scale = uniform(cube(2), 300, seed=1), {"output_scale": ["linear", "log"]}
    if of_data:
        model = HPSparseGridRegressor(max_knots=60, **scale).fit(X, f(X))
    else:
        model = fit(f, cube(2), 300, out_of_bounds="clip", **scale)
    plateaus = model._predictor.plateaus
    assert len(plateaus.levels) == 3 and (plateaus.wide > plateaus.narrow).any()
    lattice = np.indices((65, 65)).reshape(2, -1).T / 64  # where the nearest knots tie
    X = np.vstack([around(model, 1000), model.knots_, lattice])
    values, true = assert_agrees(model, X).predict(X)[0], model.predict(X)
    assert_array_equal(np.isin(values, [0, 0.7, 1.9]), np.isin(true, [0, 0.7, 1.9]))


@pytest.fixture(scope="module")
def kinked():
    def f(X):
        return np.maximum(np.sin(2 * X[:, 0] + X[:, 2]), X[:, 2] ** 2 + 0.2) + X[:, 3] * X[:, 0]

    bounds, places = [(0, 1), (2, 2), (0, 1), (-1, 0)], [0.4, None, None, None]
    return fit(f, bounds, 50, branches="auto", breakpoints=places, out_of_bounds="clip")


def test_fitted_branches(kinked):
    assert kinked.predictor_ == "branches"
    assert_agrees(kinked, around(kinked), level="-O1")


def random_member(member, rng, power):
    """Switch on every part that a fit may have, whichever this one has chosen."""
    n_inputs, points = len(member.prior.warps), member.functionals.points
    theta = rng.normal(-0.5, 0.5, (10, member.prior.theta.shape[1]))
    directions(theta)[[1, 2, 6]] = 0
    theta[4, 2 : 2 + n_inputs] = -np.inf  # a ridge has no length scales
    trees = ((1, 5, (-1, 6, 7)), (-1, 8, 9))
    prior = replace(member.prior, trees=trees, theta=theta, warps=rng.normal(size=n_inputs))
    loadings = (rng.random((len(theta), len(points))) < 0.6).astype(float)
    border = classify(points, (points**2).sum(axis=1) > 1.3, noise=0.01, n_steps=0)
    gates = Gate(5, -0.3, border, 6), Gate(8, 0.5, Plane(rng.normal(size=n_inputs + 1)))
    return replace(
        member,
        prior=prior,
        functionals=member.functionals._replace(loadings=loadings),
        alpha=0.1 * rng.normal(size=len(points)),
        subset_alpha=None,
        gates=gates,
        transform=OutputTransform(power, 0.2, 1.5, 0.5, 0.4, np.inf if power == 1 else 2.0),
    )


def random_branches(kinked, rng, powers):
    predictor = kinked._predictor
    lead = getattr(predictor, "model", predictor)._models[0].lead
    return BranchModel(tuple(random_member(lead, rng, power) for power in powers))


def test_random_branches_beside_a_grid(kinked):
    rng = np.random.default_rng(0)
    model = fit(lambda X: np.sin(X @ rng.random((4, 7))), kinked.bounds_, 1, out_of_bounds="clip")
    powers = [[0], [1], [2], [1, 0], [2, 1, 0], [1, 1, 0, 2]]
    models = [random_branches(kinked, rng, each) for each in powers]
    for number, count in enumerate([4, 1, 0, 3]):  # networks, beside each power of the lead
        networks = [Trained(random_layers([3, 5 + 4 * number, 3, 1], rng), 1) for _ in range(count)]
        models[number] = replace(models[number], committee=Committee(networks, 0.2 * count))
    predictor = BranchPredictor(model._predictor, Frame.of(model._domain.box), [None, *models])
    assert_agrees(answering_with(model, predictor), around(model))


def pulse(X, n_outputs=19):
    t = np.linspace(0, 1, n_outputs)
    return np.exp(-(((t - 0.3 - 0.4 * X[:, :1]) / (0.2 + X[:, 1:] / 9)) ** 2))


@pytest.fixture(scope="module")
def curves():
    return fit(pulse, cube(2), 14, branches="smooth", out_of_bounds="clip")


def test_fitted_curves(curves):
    assert "curves" in curves.predictor_
    assert_agrees(curves, around(curves))


def test_a_sheet_that_interpolates_between_nodes():
    def capped(X):
        return np.minimum(X[:, :1] + np.linspace(0.5, 1, 80) * X[:, 1:], 1)

    model = fit(capped, cube(2), 24, branches="auto", out_of_bounds="clip")
    assert "Lines" in assert_agrees(model, around(model)).structs


def test_a_sheet_that_leaves_out_a_total():
    def with_total(X):
        curve = np.minimum(X[:, :1] + np.linspace(0.5, 1, 80) * X[:, 1:], 1)
        return np.column_stack([curve.sum(axis=1), curve])

    model = fit(with_total, cube(2), 24, branches="auto", out_of_bounds="clip")
    assert "Lines" in assert_agrees(model, around(model)).structs


def test_such_a_sheet_with_every_kind_of_component(monkeypatch):
    def learn(earlier, points, values, *_):
        plain, rng = Prior.initial(points.shape[1]), np.random.default_rng(0)
        theta = plain.theta[[*range(5), 0, 0]]
        theta[:, CURVED], directions(theta)[4:6] = -1, rng.normal(size=(2, points.shape[1]))
        prior = Prior(((1, 5, 6),), theta, rng.normal(size=points.shape[1]), -4.0)
        rows = Rows(points, values, np.ones(len(values)))
        posterior = Posterior(rows, prior, 5 + (points[:, :1].T > 0))
        return _model_of([Candidate(Tuned(posterior, 0.0))])

    monkeypatch.setattr("skhpgsg._curves.kinks._learn", learn)
    monkeypatch.setattr("skhpgsg._curves.lines._ROUNDING", np.inf)
    monkeypatch.setattr("skhpgsg._curves.ensemble._suitable", lambda table: ["sheet"])
    monkeypatch.setitem(KINDS, "sheet", KINDS["sheet"]._replace(least_weight=1e-30))
    # With fewer outputs, a branch model for each would beat so poor a sheet.
    model = fit(lambda X: pulse(X, 33), cube(2), 20, branches="smooth", out_of_bounds="clip")
    assert "Lines" in assert_agrees(model, around(model)).structs


def test_random_trends_beside_a_grid(kinked, curves):
    rng, knots, positions = np.random.default_rng(0), np.linspace(-1, 1, 7), np.linspace(-1, 1, 19)
    points, decoder = rng.uniform(-1, 1, (15, 2)), Decoder.interpolating(knots, positions)
    stations, values, split = np.linspace(-1.1, 1.1, 11), rng.normal(size=(15, 11)), Split((), 2)
    aligned = Basis.learnt(None, split, points, values).conditioned(split, points, values)
    layers = [rng.normal(size=shape) / 2 for shape in [(4, 9), (10, 16), (17, 1)]]
    flat = fit(lambda X: np.abs(X @ [1, -2]), cube(2), 20, branches="smooth")
    anchors = [random_branches(flat, rng, [1]) for _ in range(2)]
    trends = [
        Network(layers, 0.3, 2.0, knots, decoder),
        Registration(
            rng.normal(size=(5, 8)) / 9, rng.random((8, 11)), stations, aligned, knots, decoder
        ),
        Sheet(random_branches(kinked, rng, [1, 0, 2]), np.empty((0, 2)), knots, decoder),
        Anchors(anchors, np.arange(2), Decoder(np.indices((2, 19))[0], rng.normal(size=(2, 19)))),
    ]
    own = curves._predictor
    own = (own.model if isinstance(own, PlateauPredictor) else own)._model
    whole = own._replace(
        mean=rng.normal(size=19),
        basis=rng.normal(size=(len(own.basis), 19)),
        trends=[(each, each.decoder) for each in trends],
    )
    model = fit(lambda X: np.hstack([X**3, pulse(X)]), cube(2), 30, out_of_bounds="clip")
    frame, outputs = Frame.of(model._domain.box), np.arange(2, 21)
    predictor = CurvePredictor(model._predictor, frame, whole, outputs)
    assert_agrees(answering_with(model, predictor), around(model, 100), level="-O1")


def test_a_grid_that_holds_a_knot_with_two_degrees():
    def fitted(X):
        Y = np.column_stack([np.abs(X[:, 0] - X[:, 1]), np.exp(X[:, 0]) * np.sin(2 * X[:, 1])])
        return HPSparseGridRegressor().fit(X, Y)

    models = (fitted(uniform(cube(2), 200, seed)) for seed in range(20))
    model = next(each for each in models if len(np.unique(each.knots_, axis=0)) < len(each.knots_))
    assert_agrees(model, around(model))
