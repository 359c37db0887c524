"""One sample for all outputs of a model that has many, since a prediction gives them all."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._analysis.sampled import Cloud, Integrator, for_variance
from .._core.jit import Array
from .._core.predictor import Predictor

_WITH_DEVIATION = 4  # one point in so many has one: they cost more, and only a check needs them


class SharedCloud:
    """The values are model values."""

    def __init__(self, cloud: Cloud, find_deviations: Callable[[], Array]) -> None:
        self.cloud = cloud._replace(values=np.asfortranarray(cloud.values))
        self._find_deviations = find_deviations

    @classmethod
    def drawn(cls, integrator: Integrator, predictor: Predictor) -> "SharedCloud":
        cloud = integrator.of(predictor.predict).cloud(for_variance)
        first = cloud.points[: len(cloud.points) // _WITH_DEVIATION]
        return cls(cloud, lambda: predictor.deviation(first))

    @cached_property
    def deviations(self) -> Array:
        """Those at the first points."""
        return self._find_deviations()

    def part(self, is_kept: Array, outputs: Array) -> "SharedCloud":
        """Return that of some outputs, with the distributions cut to where the points are kept."""
        points, values, weights = self.cloud
        shares = weights[is_kept] / weights[is_kept].sum()
        cloud = Cloud(points[is_kept], values[:, outputs][is_kept], shares)
        return SharedCloud(
            cloud, lambda: self.deviations[:, outputs][is_kept[: len(self.deviations)]]
        )
