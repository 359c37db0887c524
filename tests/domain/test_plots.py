"""Pictures of levels, constraints and regions that fail."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from support import Recorder, cube, fit

from skhpgsg import HPSparseGridInterpolator
from skhpgsg.plot import plot_knots, plot_regimes, plot_slice


def test_labels_stand_on_the_axis():
    def f(kind, load):
        return len(kind) + load

    model = fit(f, {"kind": ["oak", "steel"], "load": (0, 1)}, 20)
    for plot in (plot_knots, plot_regimes, plot_slice):
        ax = plot(model, ["kind", "load"], ax=Figure().subplots())
        assert [label.get_text() for label in ax.get_xticklabels()] == ["oak", "steel"]
    ax = plot_slice(model, "load", at={"kind": "steel"}, f=f, ax=Figure().subplots())
    for line in ax.lines:
        assert_allclose(line.get_ydata(), 5 + line.get_xdata())


def test_a_forbidden_part_is_blank_and_never_called():
    f, below = Recorder(lambda X: X[:, 0] * X[:, 1]), LinearConstraint([1, 1], ub=1)
    model = HPSparseGridInterpolator(max_evals=30, w_max=0).fit(f, cube(2), constraints=below)
    x, y = plot_slice(model, 0, f=f, resolution=20, ax=Figure().subplots()).lines[0].get_data()
    assert (np.isnan(y) == (x > 0.5)).all() and f.points.sum(axis=1).max() <= 1
    plot_regimes(model, resolution=20, ax=Figure().subplots())


@pytest.mark.filterwarnings("ignore::skhpgsg.FailedPointsWarning")
@pytest.mark.parametrize("plot", [plot_slice, plot_regimes])
@pytest.mark.parametrize("inputs", [0, [0, 1]])
def test_a_region_that_fails_is_marked(plot, inputs):
    model = fit(lambda X: np.where(X[:, 0] < 0.7, X[:, 1], np.nan), cube(2), 60, on_error="skip")
    ax = plot(model, inputs, resolution=30, ax=Figure().subplots())
    (mark,) = (text for text in ax.texts if text.get_text() == "f fails")
    assert mark.xy[0] == pytest.approx(0.85, abs=0.05)
