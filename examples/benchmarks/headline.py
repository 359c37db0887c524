"""Draw the README's picture of error against calls. It needs the extra "simulators".

python examples/benchmarks/headline.py docs/figures
"""

import sys
from pathlib import Path

import numpy as np
from few_calls import measure
from joblib import Parallel, delayed
from kinked import HELD_OUT_KINKED
from matplotlib import pyplot
from simulators import HELD_OUT_SIMULATORS, SIMULATORS

BUDGETS = (50, 100, 200, 400)
PANELS = {
    "regulated pipe": "A pipe with a regulator (formula)",
    "gas network": "A gas network (pandapipes)",
    "heat pump": "A heat pump (CoolProp)",
    "power flow": "Optimal power flow, many regimes",
}
CURVES = {"process": "Gaussian process", "grid": "skhpgsg, grid", "ours": 'branches="auto"'}

if __name__ == "__main__":
    cases = {case.name: case for case in HELD_OUT_KINKED + SIMULATORS + HELD_OUT_SIMULATORS}
    figure, axes = pyplot.subplots(1, 4, figsize=(13, 3.3), layout="constrained", sharey=True)
    for ax, (name, title) in zip(axes, PANELS.items(), strict=True):
        results = Parallel(-1)(delayed(measure)(cases[name], calls, 0, 2000) for calls in BUDGETS)
        for curve, label in CURVES.items():
            ax.loglog(BUDGETS, [getattr(each, curve) for each in results], "o-", label=label)
        ax.set(title=title, xlabel="calls of f")
        ax.set_xticks(BUDGETS, np.array(BUDGETS, str))
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel("RMS error over the deviation of f")
    axes[-1].legend(loc="lower left")
    figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "few_calls.png", dpi=80)
