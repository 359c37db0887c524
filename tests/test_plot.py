import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import cube, fit, uniform

from skhpgsg import HPSparseGridInterpolator, HPSparseGridRegressor, plot
from skhpgsg.exceptions import FailedPointsWarning
from skhpgsg.problems import f1

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def model():
    return fit(
        f1, {"pressure": (0, 1), "load": (0, 2), "age": (0, 1)}, 1500, breakpoints={"age": 0.51}
    )


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()
    pyplot.close("all")


def test_knots_by_degree(model, ax):
    assert plot.plot_knots(model, ("load", 0), ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("load", "pressure")
    for group in ax.collections:
        members = model.degrees_[:, :2].max(axis=1) == int(group.get_label())
        assert_array_equal(group.get_offsets(), model.knots_[members][:, [1, 0]])


def test_knots_marked_as_kinks_lie_on_them(model, ax):
    marked = plot.plot_knots(model, color="kink", min_level=7, ax=ax).collections[1].get_offsets()
    assert np.median(np.abs(marked.data - 0.51).min(axis=1)) < 0.02


def test_slice_along_one_input(model, ax):
    plot.plot_slice(model, "age", at={"load": 0.4}, f=f1, ax=ax)
    surrogate, truth = ax.lines
    expected = np.exp(-4 * 0.01 - 2 * 0.11 - np.abs(truth.get_xdata() - 0.51))
    assert_allclose(truth.get_ydata(), expected)
    assert_allclose(surrogate.get_ydata(), expected, atol=2e-3)


def test_slice_over_two_inputs(model, ax):
    plot.plot_slice(model, ["pressure", "load"], f=f1, resolution=31, ax=ax)
    filled, truth = ax.collections
    assert ax.get_ylim() == (0, 2) and filled.zmax == pytest.approx(truth.zmax, abs=2e-3)


def test_convergence_for_both_kinds_of_fit(model, ax):
    (line,) = plot.plot_convergence(model, ax=ax).lines
    assert tuple(line.get_xydata()[-1]) == (1500, model.error_estimate_)
    X = uniform(cube(2), 100)
    other = plot.plot_convergence(HPSparseGridRegressor().fit(X, np.c_[f1(X), X[:, 0]]))
    assert other.get_xlabel() == "knots" and len(other.lines) == 2


def test_sobol_bars(model, ax):
    plot.plot_sobol_indices(model, ax=ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    widths = dict(zip(names, (bar.get_width() for bar in ax.containers[1]), strict=True))
    assert widths == dict(
        zip(model.feature_names_in_, model.sobol_indices().total_order, strict=True)
    )


def test_logarithmic_axes_and_names(ax):
    def f(size, rate):
        return {"cost": size, "flux": size * rate**0.5}

    bounds = {"rate": stats.loguniform(1e-6, 1), "size": stats.lognorm(0.2, scale=3)}
    model = fit(f, bounds, 30, output_scale="log")
    surrogate, truth = plot.plot_slice(model, "rate", f=f, output="flux", ax=ax).lines
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("log", "log", "flux")
    assert_allclose(truth.get_xdata(), np.geomspace(1e-6, 1, 401))
    assert_allclose([surrogate.get_ydata(), truth.get_ydata()], [3 * truth.get_xdata() ** 0.5] * 2)
    assert [line.get_label() for line in plot.plot_convergence(model).lines] == ["cost", "flux"]


def test_regimes_cover_the_slice(model, ax):
    plot.plot_regimes(model, ("load", "age"), resolution=21, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0"]
    assert ax.collections[0].get_paths()[0].get_extents().bounds == (0, 0, 2, 1)


def test_validation_marks_the_rows_that_the_deviation_misses(ax):
    model, X = fit(f1, cube(2), 200), uniform(cube(2), 50)
    y = f1(X)
    y[:2] = 5, np.nan
    within, beyond = plot.plot_validation(model, X, y, ax=ax).collections[:2]
    assert len(within.get_offsets()) + len(beyond.get_offsets()) == 49
    assert_allclose(beyond.get_offsets()[0], [5, model.predict(X)[0]])
    assert len(within.get_offsets()) > 40


def test_refusals(model):
    with pytest.raises(ValueError, match="no input 'flow'"):
        plot.plot_slice(model, "flow")
    with pytest.raises(ValueError, match="2 different inputs"):
        plot.plot_knots(model, (0, 0))
    with pytest.raises(ValueError, match="no error estimates"):
        plot.plot_convergence(fit(f1, cube(2), 50, refinement="levelwise"))


def test_knots_and_regimes_along_the_only_input():
    model = fit(lambda X: np.abs(X[:, 0] - 0.3), cube(1), 40, branches="auto")
    dots = np.vstack([each.get_offsets() for each in plot.plot_knots(model).collections])
    assert sorted(dots.tolist()) == sorted(np.hstack([model.knots_, model.levels_]).tolist())
    ax = plot.plot_regimes(model)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, np.abs(x - 0.3), atol=1e-2)
    assert len(ax.collections) == len(np.unique(model.predict_regime(x[:, None])))


@pytest.mark.parametrize("branches", [None, "auto"])
def test_only_knots_with_a_value_are_drawn(branches, ax):
    def f(X):
        return np.where(X.sum(axis=1) < 1.6, np.sin(3 * X[:, 0] + X[:, 1]), np.nan)

    known = uniform([(0, 0.7)] * 2, 20)
    model = HPSparseGridInterpolator(branches=branches, max_evals=60, w_max=0, on_error="skip")
    with pytest.warns(FailedPointsWarning):
        model.fit(f, cube(2), known=(known, f(known)))
    plot.plot_knots(model, ax=ax)
    assert sum(len(each.get_offsets()) for each in ax.collections) == len(model.knots_)
