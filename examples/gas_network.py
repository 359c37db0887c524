"""How often does a small gas network deliver too little pressure?

    source --- junction --- regulator --- town --- factory
                  |
               power plant

Each pipe obeys Weymouth's law, p_in^2 - p_out^2 = resistance * flow^2. The regulator lowers the
pressure to its set point, but cannot raise it: the kink is where it runs wide open.
"""

import argparse

import numpy as np
from scipy import stats

from skhpgsg import HPSparseGridInterpolator

LIMIT = 38.0  # bar, at the factory
INPUTS = {
    "source": stats.norm(62, 2),  # bar
    "plant": stats.norm(60, 10),  # this and the next two are demands
    "town": stats.norm(40, 5),
    "factory": stats.norm(20, 3),
    "roughness": stats.norm(1, 0.04),
}


def delivery_pressure(source, plant, town, factory, roughness):
    junction_squared = source**2 - 0.07 * roughness * (plant + town + factory) ** 2
    regulated_squared = np.minimum(junction_squared, 50.0**2)
    drop = roughness * (0.12 * (town + factory) ** 2 + 0.5 * factory**2)
    return np.sqrt(np.maximum(regulated_squared - drop, 1.0))


def main(calls, n_samples):
    model = HPSparseGridInterpolator(branches="auto", max_evals=calls, w_max=0)
    model.fit(delivery_pressure, INPUTS)
    rng = np.random.default_rng(0)
    fails = delivery_pressure(*(each.rvs(n_samples, rng) for each in INPUTS.values())) < LIMIT

    print(f"P(delivery pressure < {LIMIT} bar)")
    print(f"  surrogate, {calls} calls: {model.probability(below=LIMIT):.5f}")
    for count in (n_samples, calls):
        doubt = np.sqrt(fails.mean() * (1 - fails.mean()) / count)
        print(f"  Monte Carlo, {count} calls: {fails[:count].mean():.5f} +- {doubt:.5f}")

    deviation = np.sqrt(model.variance())
    print(f"Delivery pressure: {model.mean():.2f} +- {deviation:.2f} bar")
    print("Sobol indices (first order, total)")
    for name, first, total in zip(INPUTS, *model.sobol_indices(), strict=True):
        print(f"  {name:10} {first:.3f} {total:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--calls", type=int, default=150)
    parser.add_argument("--samples", type=int, default=1_000_000)
    arguments = parser.parse_args()
    main(arguments.calls, arguments.samples)
