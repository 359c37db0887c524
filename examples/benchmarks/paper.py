"""Reproduce the experiments of Wilka and Lang (arXiv:2404.02556).

python examples/benchmarks/paper.py [--quick] [--figures FOLDER]
python examples/benchmarks/paper.py --deep

Where the paper gives a range of thresholds, they are spaced evenly on a logarithmic scale.
"""

import argparse
import itertools
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import pyplot
from reporting import geometric_mean, print_row, start_table
from sklearn.exceptions import ConvergenceWarning

from skhpgsg import HPSparseGridInterpolator, plot
from skhpgsg._grid.interpolant import Interpolant
from skhpgsg.problems import f0, f1, f2, f3, kink_1d

METHODS = ["greedy", "kink", "linear", "highest", "quadratic"]
PRUNED = "quadratic, pruned"
CURVES = [*METHODS, PRUNED]
KNOTS, SECONDS, RMS, LARGEST, CALLS = range(5)
SHORT_FIT = 0.1  # seconds


class Experiment(NamedTuple):
    f: object
    n_inputs: int
    thresholds: np.ndarray
    quadratic_thresholds: np.ndarray

    @property
    def name(self) -> str:
        return f"{self.f.__name__}, {self.n_inputs} inputs"


_FOR_JUMPS = np.array([1e-2, 5e-3, 1e-3, 5e-4, 1e-4])
EXPERIMENTS = [
    Experiment(f0, 2, np.geomspace(1e-1, 1e-4, 4), np.geomspace(1e-3, 1e-11, 5)),
    Experiment(f1, 2, np.geomspace(1e-2, 1e-6, 5), np.array([1e-4, 6e-7, 3e-9, 1e-11])),
    Experiment(f1, 10, np.geomspace(1e-1, 3e-3, 6), np.geomspace(1e-2, 1e-5, 4)),
    Experiment(f1, 50, np.geomspace(1e-1, 3e-3, 6), np.geomspace(1e-2, 1e-5, 4)),
    Experiment(f2, 2, np.geomspace(1e-2, 1e-6, 5), np.geomspace(1e-4, 1e-13, 5)),
    Experiment(f2, 5, np.geomspace(1e-1, 1e-3, 5), np.geomspace(1e-3, 1e-7, 5)),
    Experiment(f3, 2, _FOR_JUMPS, np.geomspace(5e-7, 5e-9, 5)),
    Experiment(f3, 5, 10 * _FOR_JUMPS, np.geomspace(1e-5, 5e-9, 5)),
]


def paper_model(method: str, f: object, w_max: float, max_evals: int) -> HPSparseGridInterpolator:
    return HPSparseGridInterpolator(
        strategy=method,
        refinement="dimensionwise" if method == "quadratic" else "levelwise",
        w_max=w_max,
        w_kink=5 if f is f0 else 1,
        q_max=30 if f is f0 else 25,
        max_evals=max_evals,
    )


def scoring_points(experiment: Experiment, count: int) -> np.ndarray:
    """Return uniform points, and 1% more on the kinks."""
    rng = np.random.default_rng(0)
    X = rng.random((count + count // 100, experiment.n_inputs))
    on_kinks = X[count:]
    if experiment.f is f0:
        angles = np.pi / 2 * on_kinks[:, 0]
        on_kinks[:] = np.sqrt(0.3) * np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        axes = rng.integers(2 if experiment.f is f3 else experiment.n_inputs, size=len(on_kinks))
        on_kinks[np.arange(len(on_kinks)), axes] = 0.66 if experiment.f is f2 else 0.51
    # On a jump itself every continuous surrogate is wrong, and would hide all other error.
    return X[:count] if experiment.f is f3 else X


def pruned(model: HPSparseGridInterpolator) -> Interpolant:
    """Drop the knots of a "quadratic" fit whose indicators are below w_max, as Algorithm 1 does."""
    grid, levels = model._interpolant, model.levels_
    means = np.where(levels > 1, 2 / 3 * 2.0 ** (1 - levels), np.where(levels, 1 / 4, 1))
    keep = (np.abs(model.surpluses_) * means.prod(axis=1) >= model.w_max) | (
        levels.sum(axis=1) <= 1
    )
    return Interpolant(grid.box, grid.factors[keep], grid.degrees[keep], grid.surpluses[keep])


def timed_fit(experiment: Experiment, model: HPSparseGridInterpolator) -> float:
    """Return the processor's seconds for a fit, which is the best of three if it is short."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < SHORT_FIT:
        start = time.process_time()
        model.fit(experiment.f, [(0, 1)] * experiment.n_inputs)
        times.append(time.process_time() - start)
    return min(times)


def measure(experiment: Experiment, X: np.ndarray, max_evals: int, cuts: list) -> dict:
    """Return, by curve, a row of measurements for each threshold that fits into the budget."""
    curves, truth = {name: [] for name in CURVES}, experiment.f(X)
    for method in METHODS:
        is_quadratic = method == "quadratic"
        for w_max in experiment.quadratic_thresholds if is_quadratic else experiment.thresholds:
            model = paper_model(method, experiment.f, w_max, max_evals)
            seconds = timed_fit(experiment, model)
            if model.stop_reason_ == "max_evals":
                cuts.append(f"{experiment.name}, {method}, from w_max={w_max:.0e}")
                break
            results = {method: (len(model.values_), model.predict(X))}
            if is_quadratic:
                grid = pruned(model)
                results[PRUNED] = len(grid.factors), grid.predict(X)[:, 0]
            for name, (n_knots, predicted) in results.items():
                errors = np.abs(predicted - truth)
                rms = np.sqrt(np.mean(errors**2))
                curves[name].append((n_knots, seconds, rms, errors.max(), model.n_evals_))
    return {name: np.reshape(rows, (-1, 5)) for name, rows in curves.items()}


def relative_error(rows: np.ndarray, greedy: np.ndarray, cost: int, norm: int) -> str:
    """Compare with the greedy method at equal cost, over the range that both cover."""
    if min(len(rows), len(greedy)) < 2:
        return "-"
    logs = [np.log(each[np.argsort(each[:, cost])]) for each in (rows, greedy)]
    first, last = max(each[0, cost] for each in logs), min(each[-1, cost] for each in logs)
    if first > last:
        return "-"
    own, reference = (
        np.interp(np.linspace(first, last, 9), each[:, cost], each[:, norm]) for each in logs
    )
    return f"{geometric_mean(np.exp(own - reference)):.2g}"


def compare_methods(figures: Path, max_evals: int, n_points: int) -> None:
    panels = [(KNOTS, RMS), (KNOTS, LARGEST), (SECONDS, RMS), (SECONDS, LARGEST)]
    labels = ["knots", "seconds", "RMS error", "largest error"]
    figure, axes = pyplot.subplots(len(EXPERIMENTS), 4, figsize=(13, 20), layout="constrained")
    cuts: list[str] = []
    for method in METHODS:  # compile before anything is timed
        paper_model(method, f1, 1e-3, 500).fit(f1, [(0, 1)] * 2)
    start_table(
        "Error over greedy's: RMS and largest at equal knots / RMS at equal time and calls",
        "problem", *CURVES[1:],
    )  # fmt: skip
    for experiment, row in zip(EXPERIMENTS, axes, strict=True):
        X = scoring_points(experiment, n_points)
        curves = measure(experiment, X, max_evals, cuts)
        cells = [
            " / ".join(
                relative_error(curves[method], curves["greedy"], *panel)
                for panel in [*panels[:3], (CALLS, RMS)]
            )
            for method in CURVES[1:]
        ]
        print_row(experiment.name, *cells)
        for ax, (cost, norm) in zip(row, panels, strict=True):
            for method, rows in curves.items():
                ax.loglog(rows[:, cost], rows[:, norm], ".-", label=method)
            ax.set(xlabel=labels[cost], ylabel=labels[norm], title=experiment.name)
            ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes[0, 0].legend()
    figure.savefig(figures / "paper_errors.png", dpi=70)
    print(f"\nCut short at {max_evals:,} calls:", "; ".join(cuts) or "none")


def follow_f1() -> None:
    """Go on to the paper's last threshold. 50 inputs get the knots of 10, for more calls."""
    start_table(
        "f1 at the last thresholds", "inputs", "w_max", "method", "calls", "knots", "stop_reason_",
        "RMS error", "largest", "seconds", "knots by level sum",
    )  # fmt: skip
    for experiment, thresholds, max_evals in (
        (EXPERIMENTS[2], (4e-3, 3e-3), 1_000_000),
        (EXPERIMENTS[3], (4e-3,), 2_000_000),
    ):
        X = scoring_points(experiment, 20_000)
        for w_max, method in itertools.product(thresholds, METHODS[:4]):
            model = paper_model(method, f1, w_max, max_evals)
            seconds, errors = timed_fit(experiment, model), np.abs(model.predict(X) - f1(X))
            print_row(
                experiment.n_inputs, w_max, method, model.n_evals_, len(model.values_),
                model.stop_reason_, np.sqrt(np.mean(errors**2)), errors.max(), seconds,
                np.bincount(model.levels_.sum(axis=1)).tolist(),
            )  # fmt: skip


def draw_illustrations(figures: Path, w_max: float) -> None:
    figure, axes = pyplot.subplots(1, 3, figsize=(14, 4), layout="constrained")
    for ax, method in zip(axes, ("linear", "kink"), strict=False):
        model = paper_model(method, f0, w_max, 10**6).fit(f0, [(0, 1)] * 2)
        # From level 9 on, a support is shorter than the paper's 2^-6.
        plot.plot_knots(model, color="kink", min_level=9, ax=ax)
        ax.set(title=f"f0, {method}: {len(model.values_):,} knots", aspect="equal")

    x = np.linspace(-1, 1, 401)[:, None]
    axes[2].plot(x, kink_1d(x), "k--", linewidth=1, label="f")
    for method, level in (("highest", 3), ("highest", 4), ("greedy", 4)):
        # The greedy rule settles a degree of level 3 only once it has seen level 4.
        model = HPSparseGridInterpolator(
            strategy=method, refinement="levelwise", w_max=0, q_max=level
        )
        model.fit(kink_1d, [(-1, 1)])
        axes[2].plot(x, model.predict(x), label=f"{method}, level {level}")
        error = np.abs(model.predict(x[x[:, 0] <= -0.5])).max()
        print(f"1-D example, {method}, level {level}: largest error on [-1, -0.5] is {error:.1e}")
    axes[2].set(title="A kink at -0.45", xlim=(-1, -0.3), ylim=(-0.04, 0.08))
    axes[2].legend()
    figure.savefig(figures / "paper_knots.png", dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small budgets, a few seconds")
    parser.add_argument("--deep", action="store_true", help="only f1, to millions of calls")
    parser.add_argument("--figures", type=Path, default=Path("."))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    if arguments.deep:
        sys.exit(follow_f1())
    arguments.figures.mkdir(parents=True, exist_ok=True)
    draw_illustrations(arguments.figures, 1e-1 if arguments.quick else 1e-3)
    compare_methods(arguments.figures, *((2000, 2000) if arguments.quick else (400_000, 100_000)))
