"""Error at equal calls, beside the best of Tasmanian's twelve settings for each row.

python examples/benchmarks/accuracy.py [--rerun-peer]

Errors do not depend on the machine, so Tasmanian's are read from tasmanian_errors.json.
--rerun-peer measures them again and rewrites that file, which takes about 40 minutes.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from cases import HELD_OUT, PAPER, VARIED, Case
from families import FAMILIES
from reporting import geometric_mean, print_row, start_table
from sklearn.exceptions import ConvergenceWarning

from skhpgsg import HPSparseGridInterpolator

PEER_ERRORS = Path(__file__).with_name("tasmanian_errors.json")
SETS = {"The paper's functions": PAPER, "Varied functions": VARIED, "Held-out functions": HELD_OUT}


def measure_peer() -> None:
    from tasmanian_peer import SETTINGS, errors_at_budgets

    best = {
        case.key: np.min(
            [errors_at_budgets(case, setting) for setting in SETTINGS], axis=0
        ).tolist()
        for cases in (*SETS.values(), FAMILIES)
        for case in cases
    }
    rows = (f'  "{key}": [{", ".join(f"{e:.3e}" for e in errors)}]' for key, errors in best.items())
    PEER_ERRORS.write_text("{\n" + ",\n".join(rows) + "\n}\n")


def fit(case: Case, budget: int, **parameters: object) -> HPSparseGridInterpolator:
    model = HPSparseGridInterpolator(max_evals=budget, w_max=0, **parameters)
    return model.fit(case.f, case.bounds)


def compare(title: str, cases: list[Case], peer: dict[str, list[float]]) -> list[float]:
    """Print one table, and return each row's estimated error over its true error."""
    start_table(
        title, "function", "inputs", "calls", "Tasmanian best", "skhpgsg", "ratio",
        "estimate / error", 'with "auto" / without', "breakpoints found",
    )  # fmt: skip
    ratios, estimates = [], []
    for case in cases:
        for budget, theirs in zip(case.budgets, peer[case.key], strict=True):
            model, aligned = fit(case, budget), fit(case, budget, breakpoints="auto")
            ours = case.error(model.predict)
            estimates.append(model.error_estimate_ / ours)
            if case.name != "Ishigami":  # Tasmanian sees only zeros there, and stops
                ratios.append(ours / theirs)
            print_row(
                case.name, case.n_inputs, budget, f"{theirs:.1e}", f"{ours:.1e}",
                f"{ours / theirs:.2g}", f"{estimates[-1]:.2g}",
                f"{case.error(aligned.predict) / ours:.2g}",
                sum(place is not None for place in aligned.breakpoints_),
            )  # fmt: skip
    print(f"\nRatio: geometric mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}.")
    return estimates


def compare_families(peer: dict[str, list[float]]) -> None:
    ratios: dict[str, list[float]] = {}
    for case in FAMILIES:
        ratios.setdefault(case.name.split(" #")[0], []).extend(
            case.error(fit(case, budget).predict) / theirs
            for budget, theirs in zip(case.budgets, peer[case.key], strict=True)
        )
    ratios["all"] = list(np.concatenate(list(ratios.values())))
    start_table(
        "Random families", "family", "rows", "ratio, geometric mean", "worst", "rows above 2"
    )
    for name, each in ratios.items():
        print_row(name, len(each), geometric_mean(each), max(each), sum(r > 2 for r in each))


def compare_batch_sizes(calls: int = 1000) -> None:
    cases = [case for each in SETS.values() for case in each]
    start_table(
        f'Error with a batch_size over that with "auto", at {calls:,} calls',
        "batch_size", "rounds, median", "median", "geometric mean", "worst",
    )  # fmt: skip
    errors = {}
    for size in ("auto", 50, 100, 200):
        models = [fit(case, calls, batch_size=size) for case in cases]
        errors[size] = np.array([c.error(m.predict) for c, m in zip(cases, models, strict=True)])
        rounds = np.median([len(model.history_["n_evals"]) for model in models])
        ratios = errors[size] / errors["auto"]
        print_row(size, rounds, np.median(ratios), geometric_mean(ratios), ratios.max())


def with_defaults() -> list[tuple[Case, HPSparseGridInterpolator]]:
    warnings.simplefilter("ignore", ConvergenceWarning)
    cases = [case for each in SETS.values() for case in each]
    return [(c, HPSparseGridInterpolator(max_evals=20_000).fit(c.f, c.bounds)) for c in cases]


if __name__ == "__main__":
    if "--rerun-peer" in sys.argv:
        measure_peer()
    peer = json.loads(PEER_ERRORS.read_text())
    estimates = np.concatenate([compare(title, cases, peer) for title, cases in SETS.items()])
    compare_families(peer)
    compare_batch_sizes()
    defaults = with_defaults()
    converged = [m.error_estimate_ / case.error(m.predict) for case, m in defaults if m.converged_]
    title = "error_estimate_ over the true error"
    start_table(title, "fits", "count", "lowest", "10%", "median", "90%", "highest")
    for name, ratios in (("w_max=0, as above", estimates), ("defaults, converged", converged)):
        quantiles = np.quantile(ratios, [0, 0.1, 0.5, 0.9, 1])
        print_row(name, len(ratios), *(f"{each:.2g}" for each in quantiles))
    noisy = sum(model.stop_reason_ == "noise" for _, model in defaults)
    print(f"\nTaken for noise at the defaults, within 20,000 calls: {noisy} of {len(defaults)}.")
