"""How often does the pressure in a town's gas network fall under its limit?

The network is solved by pandapipes: pip install ".[gas]".

    supply --- tee --- regulator --- hub --- north
                |                     |        |
            industry                south --- east

The regulator holds 5 bar while the feeder delivers more, and is wide open otherwise. The lowest
pressure is then in the north or in the south, so it has kinks of two kinds.
"""

import argparse
from pathlib import Path

import numpy as np
import pandapipes
import pandas as pd
from matplotlib import pyplot
from scipy import stats

from skhpgsg import CachedFunction, HPSparseGridInterpolator, plot

SET_POINT, LIMIT = 5.0, 4.2  # bar
SUPPLY, TEE, INDUSTRY, INLET, HUB, NORTH, EAST, SOUTH = range(8)
PIPES = [  # from, to, km, mm
    (SUPPLY, TEE, 14, 150), (TEE, INDUSTRY, 1, 150), (TEE, INLET, 6, 150), (HUB, NORTH, 3.5, 80),
    (HUB, SOUTH, 3, 80), (NORTH, EAST, 2, 50), (SOUTH, EAST, 2, 50),
]  # fmt: skip


def around(mean, deviation):
    return stats.truncnorm(-3.5, 3.5, mean, deviation)


INPUTS = {
    "supply": around(6.1, 0.15),  # bar
    "industry": around(0.16, 0.03),  # kg/s
    "north": around(0.09, 0.015),
    "south": around(0.09, 0.018),
}


def network(supply, industry, north, south):
    net = pandapipes.create_empty_network(fluid="hgas")
    pandapipes.create_junctions(net, 8, pn_bar=7, tfluid_k=283.15)
    pandapipes.create_pipes_from_parameters(net, *zip(*PIPES, strict=True), k_mm=0.1)
    pandapipes.create_ext_grid(net, SUPPLY, p_bar=supply, t_k=283.15)
    pandapipes.create_sinks(net, [INDUSTRY, NORTH, SOUTH], [industry, north, south])
    pandapipes.create_pressure_control(net, INLET, HUB, HUB, SET_POINT)
    return net


def lowest_pressure(supply, industry, north, south):
    net = network(supply, industry, north, south)
    pandapipes.pipeflow(net, max_iter_hyd=100, use_numba=False)
    if net.res_junction.p_bar[INLET] < SET_POINT:  # a regulator cannot raise the pressure
        net.press_control["control_active"] = False
        pandapipes.pipeflow(net, max_iter_hyd=100, use_numba=False)
    return net.res_junction.p_bar.min()


def main(calls, n_samples, folder):
    simulator = CachedFunction(lowest_pressure, folder / "town_gas.sqlite")
    model = HPSparseGridInterpolator(branches="auto", max_evals=calls, w_max=0)
    model.fit(simulator, INPUTS)
    probability = model.probability(below=LIMIT)
    print(f"P(lowest pressure < {LIMIT} bar)")
    print(f"  surrogate, {model.n_evals_} calls: {probability:.5f}")

    rng = np.random.default_rng(0)
    X = pd.DataFrame({name: each.rvs(n_samples, rng) for name, each in INPUTS.items()})
    pressures, predicted = simulator(X), model.predict(X)
    share = np.mean(pressures < LIMIT)
    print(f"  Monte Carlo, {n_samples} calls: {share:.5f} +- {np.sqrt(share / n_samples):.5f}")
    print(f"  the surrogate on those samples: {np.mean(predicted < LIMIT):.5f}")
    error = np.sqrt(np.mean((predicted - pressures) ** 2))
    print(f"RMS error: {error:.1e} bar (its own estimate: {model.error_estimate_:.1e})")
    print(f"For a standard error of 1%, Monte Carlo needs {1e4 / probability - 1e4:,.0f} calls.")

    figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    plot.plot_regimes(model, ("north", "south"), at={"industry": 0.17}, ax=axes[0])
    plot.plot_slice(model, ("north", "south"), at={"industry": 0.17}, ax=axes[1])
    plot.plot_validation(model, X, pressures, ax=axes[2])
    figure.savefig(folder / "town_gas.png", dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--calls", type=int, default=200)
    parser.add_argument("--samples", type=int, default=3000)
    parser.add_argument("--folder", type=Path, default=Path("."), help="for the cache and picture")
    arguments = parser.parse_args()
    main(arguments.calls, arguments.samples, arguments.folder)
