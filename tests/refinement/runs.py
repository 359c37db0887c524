"""Drive a refinement without an estimator."""

import numpy as np

from skhpgsg import HPSparseGridInterpolator
from skhpgsg._core.box import Box
from skhpgsg._core.ledger import Ledger
from skhpgsg._domain.region import Region
from skhpgsg._estimator.parameters import check_settings
from skhpgsg._loop.run import Run


def unit_box(n_inputs):
    return Box.without_breakpoints(np.zeros(n_inputs), np.ones(n_inputs))


class Fit:
    """A finished run on a box, or on the unit cube of so many inputs."""

    def __init__(self, f, box, **parameters):
        box = unit_box(box) if isinstance(box, int) else box
        settings = check_settings(HPSparseGridInterpolator(**parameters))
        run = Run(Region(box), settings, Ledger(box.n_inputs))
        run.advance()
        while len(X := run.waiting()):
            run.ledger.record(X, f(X).reshape(len(X), -1))
            run.advance()
        self.builder, self.stop_reason, self.points = (
            run.loop.grid.builder,
            run.stop_reason,
            run.ledger.points,
        )
        self.run = run
        self.grid, self.estimate = self.builder.freeze()[0], run.progress[-1][2]

    def error(self, f, X):
        return np.sqrt(np.mean((self.grid.predict(X) - f(X).reshape(len(X), -1)) ** 2, axis=0))
