"""`learn` on few rows and on one-hot columns, and the choice of members."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kinked import draw_kinked
from scipy import stats
from support import fit, rms_error

from skhpgsg._branches.learning import learn
from skhpgsg._branches.process.posterior import Effort
from skhpgsg._branches.structure.selection import select_members


def learnt(X, y, earlier=None, kinks=True, is_last=True):
    rng, weights = np.random.default_rng(0), np.ones(len(y))
    return learn(earlier, X, y, weights, kinks=kinks, rng=rng, effort=Effort(), is_last=is_last)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(2, 6), st.sampled_from([1, 2, 7]), st.booleans())
def test_a_few_rows_give_a_model_that_covers_them(seed, n_rows, n_inputs, is_binary):
    rng = np.random.default_rng(seed)
    X, fresh = rng.uniform(-1, 1, (n_rows, n_inputs)), rng.uniform(-1, 1, (200, n_inputs))
    X[:, 1:] = np.sign(X[:, 1:]) if is_binary else X[:, 1:]
    y = 2 + np.sin(2 * X[:, 0]) + X.mean(axis=1) / 2
    model = learnt(X, y, learnt(X[:2], y[:2], is_last=False)).finished()
    assert np.isfinite(model.gradient(fresh)).all()
    assert (np.abs(model.predict(X) - y) <= 3 * model.deviation(X) + 1e-6).all()
    assert (model.deviation(fresh) > 0).all()


def test_a_kink_is_found_beside_one_hot_columns():
    rng = np.random.default_rng(0)
    plain, codes = rng.uniform(-1, 1, (1120, 2)), rng.integers(8, size=(3, 1120))
    X = np.hstack([plain, *(2 * np.eye(8)[codes] - 1)])
    y = (
        np.abs(plain @ [1, 0.6] - 0.2)
        + rng.normal(size=(3, 8))[[[0], [1], [2]], codes].sum(axis=0) / 3
    )
    model = learnt(X[:120], y[:120], is_last=False)
    assert np.std(model.predict(X[120:]) - y[120:]) < 0.01 * y.std()


def errors_among_planes(n_planes, seed):
    """Return that of the model, and then of each member."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (2080, 4))
    y = (X @ rng.normal(size=(4, n_planes))).max(axis=1)
    model = learnt(X[:80], y[:80], is_last=False)
    return [np.std(each.predict(X[80:]) - y[80:]) for each in (model, *model.members)]


def test_members_join_only_where_one_structure_is_not_enough():
    errors = errors_among_planes(2, seed=1)
    assert len(errors) == 2 and errors[0] < 0.01
    fits = [errors_among_planes(30, seed) for seed in (1, 2)]
    assert np.mean([errors[0] / np.mean(errors[1:]) for errors in fits]) < 0.95


@pytest.mark.slow
def test_a_gate_does_not_keep_a_wrong_structure_in_the_lead():
    """Early rows of these continuous functions suggest a jump. A search is a gamble, though."""
    errors = []
    for number, seed in [(4, 0), (1145, 1145), (1316, 1316), (1145, 0), (1316, 0)]:
        case = draw_kinked(number)[0]
        model = fit(case.f, case.bounds, 100, branches="auto", random_state=seed)
        errors.append(case.error(model.predict) / np.std(model.y_train_))
    assert np.median(errors) < 1e-3


def test_a_subset_of_centres_keeps_the_accuracy_of_a_logarithms_large_values():
    def f(X):  # rough only where it is small
        return np.exp(3 * X[:, 0] + X[:, 1] ** 2 + (X[:, 0] < -0.5) * np.abs(X[:, 1]) / 3)

    X, fresh = np.split(np.random.default_rng(0).uniform(-1, 1, (2120, 2)), [120])
    model = learnt(X, f(X), kinks=False)
    finished = replace(model, members=(model.lead.finished(is_alone=False),))
    errors = [np.std(each.predict(fresh) - f(fresh)) for each in (finished, model.lead)]
    assert model.lead.transform.power == 0 and errors[0] < 1.1 * errors[1]


WAVES = {
    "beside a trend": (1, 50, lambda X: np.cos(22 * X[:, 0]) + X[:, 0]),
    "along one of three inputs": (3, 70, lambda X: (2 + X[:, 0]) * np.sin(11 * X[:, 2] + 1)),
    "along both inputs": (2, 130, lambda X: np.sin(6 * X[:, 0]) * np.cos(7 * X[:, 1])),
}


@pytest.mark.parametrize("name", WAVES)
def test_an_oscillation_is_not_taken_for_noise(name):
    n_inputs, n_rows, f = WAVES[name]
    X, fresh = np.split(np.random.default_rng(0).uniform(-1, 1, (1000, n_inputs)), [n_rows])
    assert np.std(learnt(X, f(X), kinks=False).predict(fresh) - f(fresh)) < 0.1 * f(X).std()


def test_nor_is_one_that_is_small_beside_a_trend_in_the_tails():
    def f(X):
        return np.sin(2 * X[:, 0] + X[:, 1]) + X[:, 0] ** 2

    model = fit(f, [stats.norm(0, 2)] * 2, 450, branches="smooth")
    assert rms_error(model, f, np.random.default_rng(0).normal(0, 2, (2000, 2))) < 0.1


def test_a_structure_that_is_far_behind_at_most_rows_is_no_member():
    def candidate(size, seed):
        residuals = np.append(
            size * np.random.default_rng(seed).normal(size=98), [0.1, seed / 5 - 0.1]
        )
        error, rest = np.abs(residuals).mean(), {"objective": 0, "noise_share": 0, "rows": [0]}
        return SimpleNamespace(residuals=residuals, error=error, worst_error=0.1, **rest)

    best, rival = candidate(1e-6, 0), candidate(3e-3, 1)
    assert rival.error < 2.5 * best.error and len(select_members(best, [rival])) == 1
    assert len(select_members(candidate(2e-3, 0), [rival])) == 2


def test_noise_is_not_taken_for_an_oscillation():
    rng = np.random.default_rng(0)
    X, fresh = np.split(rng.uniform(-1, 1, (1000, 4)), [60])
    model = learnt(X, X[:, 0] + 0.5 * rng.normal(size=len(X)), kinks=False)
    assert np.std(model.predict(fresh) - fresh[:, 0]) < 0.25


@pytest.mark.parametrize("sign", [1, -1])
def test_an_exponential_goes_on_beyond_the_largest_row(sign):
    X, corner = np.random.default_rng(0).uniform(-1, 0.6, (40, 3)), np.ones((1, 3))
    y = sign * np.exp(X @ [3, 2, 1])
    assert np.abs(y).max() < np.exp(6) / 10
    assert learnt(X, y).predict(corner) == pytest.approx(sign * np.exp(6), rel=0.01)


def test_a_value_that_the_ceiling_holds_down_has_a_large_deviation():
    X, corner = np.random.default_rng(0).uniform(-1, 0.6, (40, 3)), np.ones((1, 3))
    model = learnt(X, np.exp(X @ [3, 2, 1]))
    transform = model.lead.transform._replace(ceiling=3)
    model = replace(model, members=(replace(model.lead, transform=transform),))
    assert model.predict(corner) == pytest.approx(3 * transform.unit)
    assert model.deviation(corner) >= model.predict(corner)


def test_false_kinks_in_noise_do_not_join_the_members():
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, fresh = np.split(rng.uniform(-1, 1, (1000, 2)), [60])
        model = learnt(X, np.sin(2 * X[:, 0]) + X[:, 1] + 0.3 * rng.normal(size=len(X)))
        true = np.sin(2 * fresh[:, 0]) + fresh[:, 1]
        ratios += [np.std(each.predict(fresh) - true) / 0.3 for each in model.members]
    assert max(ratios) < 0.6


@pytest.mark.parametrize("seed", range(3))
def test_a_ridge_through_the_few_rows_off_a_plateau_is_not_believed(seed):
    X, fresh = np.split(np.random.default_rng(seed).uniform(-1, 1, (530, 16)), [30])

    def f(X):
        return np.maximum(X @ (1 / np.arange(1, 17)) - 0.3, 0) * (3 + X[:, -1])

    model = learnt(X, f(X))
    assert np.mean(np.abs(model.predict(fresh) - f(fresh)) < 2 * model.deviation(fresh)) > 0.8


def test_a_clear_kink_is_kept_though_noise_makes_most_of_the_error():
    rng = np.random.default_rng(0)
    X, fresh = np.split(rng.uniform(-1, 1, (1150, 3)), [150])

    def level(X):
        return X[:, 0] + X[:, 1] * X[:, 2] - 0.2

    model = learnt(X, np.abs(level(X)) + 0.03 * rng.normal(size=len(X)))
    sides = model.regimes(fresh) == model.regimes(np.ones((1, 3)))
    assert np.mean(sides == (level(fresh) > 0)) > 0.97
