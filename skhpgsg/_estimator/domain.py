"""What the user says about the inputs: bounds, breakpoints and distributions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import stats

from .._analysis.marginals import Atoms, Density
from .._analysis.measures import mass_inside
from .._core.axes import Axes, Curve
from .._core.box import Box
from .._core.jit import Array, frozen
from .._core.warn import warn
from .._domain.constraints import Constraints
from .._levels import Discrete
from ..exceptions import TruncationWarning
from .bounds import Names, by_label, name_input, read_bounds
from .distributions import find_atoms, is_discrete, is_frozen
from .levels import read_levels, weights_on
from .parameters import is_auto

_FLOAT32, _FLOAT64 = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
_MAX_FORGIVEN = 1e-3  # of the width, for doubles that may once have been float32
_MIN_MASS, _NOTICEABLE_MASS = 1e-12, 0.01
_CELLS_FOR_WEIGHTS = 1024


@dataclass(frozen=True, eq=False)
class Domain:
    """The axes, each input's own distribution, and the bounds that cut a tail off.

    In place of a distribution, None stands for one that is uniform in the user's units.
    """

    axes: Axes
    densities: tuple[Density | None, ...]
    is_cut: Array  # (2, n_inputs): low and high
    has_loose_names: bool = False  # only a table of bounds gave them, so X may use others
    constraints: Constraints | None = None

    @classmethod
    def plain(cls, box: Box) -> "Domain":
        return cls(Axes.linear(box), (None,) * box.n_inputs, np.zeros((2, box.n_inputs), bool))

    @cached_property
    def box(self) -> Box:
        """The box that a model gets."""
        box = self.axes.box
        if not any(self.densities):
            return box
        cdfs = np.tile(np.linspace(0, 1, _CELLS_FOR_WEIGHTS + 1), (box.n_inputs, 1))
        for axis, density in enumerate(self.densities):
            if density is not None:
                places = np.linspace(box.low[axis], box.high[axis], cdfs.shape[1])
                cdfs[axis] = np.interp(places, density.nodes, density.shares)
        return replace(box, cdfs=cdfs)

    def with_logarithms(self, marks: Array) -> "Domain":
        """Give a logarithmic axis to the marked inputs that have a plain pair of bounds."""
        curves = tuple(
            Curve("log") if mark and density is None and axis not in self.axes.levels else curve
            for axis, (mark, density, curve) in enumerate(
                zip(marks, self.densities, self.axes.curves, strict=True)
            )
        )
        is_same = curves == self.axes.curves
        return self if is_same else replace(self, axes=replace(self.axes, curves=curves))

    def with_even_levels(self) -> "Domain":
        """For a fit of data."""
        levels = {axis: each.evenly_spaced() for axis, each in self.axes.levels.items()}
        return replace(self, axes=replace(self.axes, levels=levels))

    def with_positions_of(self, earlier: "Domain") -> "Domain":
        """Keep levels where an earlier release put them, so that its knots remain knots."""
        levels = dict(self.axes.levels)
        for axis, old in earlier.axes.levels.items():
            if axis in levels and np.array_equal(levels[axis].codes, old.codes):
                levels[axis] = replace(levels[axis], positions=old.positions)
        return replace(self, axes=replace(self.axes, levels=levels))

    def widened(self, ranges: Array) -> "Domain":
        """Move the bounds out to (n_inputs, 2) model coordinates. Levels stay as they are."""
        axes = self.axes
        ends = np.array([axes.low, axes.high])
        for axis in set(range(len(ranges))) - set(axes.levels):
            wider = axes.curves[axis].to_user(ranges[axis])
            moves = ranges[axis] != [axes.box.low[axis], axes.box.high[axis]]
            moves &= np.isfinite(axes.curves[axis].to_model(wider))  # exp can overflow, or vanish
            ends[moves, axis] = wider[moves]
        return replace(self, axes=replace(axes, low=ends[0], high=ends[1]))

    def has_the_bounds_of(self, other: "Domain") -> bool:
        own, others = self.box, other.box
        return (
            self.axes.curves == other.axes.curves
            and _level_tables(self.axes) == _level_tables(other.axes)
            and np.array_equal([own.low, own.high], [others.low, others.high])
            and np.array_equal(np.array(own.cdfs), np.array(others.cdfs))
        )

    def tolerant_bounds(self, single_precision: bool = False) -> tuple[Array, Array]:
        """Widen the bounds by an excess that rounding can explain."""
        axes = self.axes
        bounds = np.array([axes.low, axes.high])
        magnitude = np.tile(np.abs(bounds).max(axis=0), (2, 1))
        magnitude[:, axes.curved] = np.abs(bounds[:, axes.curved])
        width = axes.widths(bounds)
        slack = _FLOAT32 * magnitude
        if not single_precision:
            # Far from the origin, float32's rounding can exceed the whole width of the box.
            most = np.where(width > 0, _MAX_FORGIVEN * width, np.inf)
            slack = np.maximum(np.minimum(slack, most), 4 * _FLOAT64 * magnitude)
        # This lets in the 0 at which a gamma or a Weibull distribution begins.
        slack = np.maximum(slack, self.is_cut * _MAX_FORGIVEN * width)
        return frozen(axes.low - slack[0]), frozen(axes.high + slack[1])

    @cached_property
    def own_marginals(self) -> list[Any]:
        """The distributions of `bounds`."""
        atoms = {
            axis: Atoms(each.positions, each.weights) for axis, each in self.axes.levels.items()
        }
        return [atoms.get(axis, density) for axis, density in enumerate(self.densities)]

    def marginals(self, distributions: Any, names: Names) -> list[Any]:
        """Return each input's distribution in model coordinates, with None for a uniform one."""
        marginals = list(self.own_marginals)
        for axis, given in _distributions_by_axis(distributions, len(marginals), names).items():
            if given is not None and self.axes.low[axis] < self.axes.high[axis]:
                described = f"The distribution of {name_input(axis, names)}"
                marginals[axis] = self._read_marginal(axis, given, described)
        return marginals

    def uniform_marginals(self) -> list[Any]:
        """Return the distributions that are uniform in the user's units."""
        marginals: list[Any] = [None] * len(self.densities)
        for axis, levels in self.axes.levels.items():
            marginals[axis] = Atoms(levels.positions, np.full(len(levels), 1 / len(levels)))
        return marginals

    def uniform_between(self, axis: int, low: float, high: float) -> Any:
        """Return, in model coordinates, a distribution that is uniform in the user's units."""
        if axis in self.axes.curved:
            return _tabulate(stats.uniform(low, high - low), self.axes, axis)
        is_whole = (low, high) == (self.axes.low[axis], self.axes.high[axis])
        return None if is_whole else stats.uniform(low, high - low)

    def _read_marginal(self, axis: int, distribution: Any, described: str) -> Any:
        if levels := self.axes.levels.get(axis):
            masses = weights_on(levels, distribution, described)
            _check_mass(float(masses.sum()), levels.labels[0], levels.labels[-1], described)
            return Atoms(levels.positions, masses / masses.sum())
        low, high = self.axes.low[axis], self.axes.high[axis]
        if (atoms := _atoms_of(distribution, low, high, described)) is not None:
            mass = float(atoms.weights.sum())
            _check_mass(mass, low, high, described)
            return Atoms(self.axes.curves[axis].to_model(atoms.places), atoms.weights / mass)
        if np.ndim(distribution.cdf(low)):
            raise ValueError(f"{described} has arrays as parameters. Give one per input.")
        _check_mass(mass_inside(distribution, low, high), low, high, described)
        is_curved = axis in self.axes.curved
        return _tabulate(distribution, self.axes, axis) if is_curved else distribution


def _atoms_of(distribution: Any, low: float, high: float, described: str) -> Atoms | None:
    """Return the values within bounds of a discrete distribution, or None for a continuous one."""
    if is_frozen(distribution):
        return find_atoms(distribution, low, high, described) if is_discrete(distribution) else None
    may_have_levels = isinstance(distribution, Discrete) or is_discrete(distribution)
    if not may_have_levels or (levels := read_levels(distribution, described)) is None:
        raise ValueError(
            f"{described} must be a Discrete, or a frozen distribution such as "
            f"scipy.stats.norm(0, 1), got {distribution!r:.80}."
        )
    inside = (low <= levels.codes) & (levels.codes <= high)
    return Atoms(levels.codes[inside], levels.weights[inside])


def read_domain(
    bounds: Any, breakpoints: Any, n_columns: int | None, columns: Names
) -> tuple[Domain, Names]:
    """Return the domain and the feature names. X, if there is one, has `n_columns` `columns`."""
    spans, distributions, names = read_bounds(bounds, n_columns, columns)
    low, high = np.array([span[:2] for span in spans]).T.copy()
    levels = {axis: span.levels for axis, span in enumerate(spans) if span.levels is not None}
    places = _read_breakpoints(breakpoints, low, high, names)
    places[list(levels)] = np.nan  # there is nothing between levels for a kink to lie in
    axes = Axes(low, high, places, tuple(span.curve for span in spans), levels)
    densities = tuple(
        None if each is None else _tabulate(each, axes, axis)
        for axis, each in enumerate(distributions)
    )
    is_loose = columns is None and names is not None and hasattr(type(bounds), "columns")
    return Domain(axes, densities, np.array([span.is_cut for span in spans]).T, is_loose), names


def find_input(key: Any, n_inputs: int, names: Names) -> int:
    """Return the axis that a feature name or an index stands for."""
    known = [] if names is None else list(names)
    if isinstance(key, str) and key in known:
        return known.index(key)
    if isinstance(key, Integral) and 0 <= int(key) < n_inputs:
        return int(key)
    by_name = f" or one of {known}" if known else " (there are no feature names)"
    raise ValueError(f"There is no input {key!r}. Give an index below {n_inputs}{by_name}.")


def _level_tables(axes: Axes) -> dict[int, Any]:
    return {
        axis: (each.codes.tolist(), each.weights.tolist()) for axis, each in axes.levels.items()
    }


def _tabulate(distribution: Any, axes: Axes, axis: int) -> Density:
    box = axes.box
    return Density.tabulate(distribution, axes.curves[axis], box.low[axis], box.high[axis])


def _check_mass(mass: float, low: float, high: float, described: str) -> None:
    if not mass > _MIN_MASS:
        raise ValueError(
            f"{described} has no mass in ({low}, {high}). Check its parameters and units."
        )
    if 1 - mass > _NOTICEABLE_MASS:
        warn(
            f"{described} has {1 - mass:.1%} of its mass outside ({low}, {high}), and is "
            "truncated to that range. Give it in bounds if the tails matter.",
            TruncationWarning,
        )


def _read_breakpoints(breakpoints: Any, low: Array, high: Array, names: Names) -> Array:
    """Return the known breakpoints, with NaN for none. "auto" starts with none."""
    places = np.full(len(low), np.nan)
    for axis, place in _breakpoints_by_axis(breakpoints, len(low), names).items():
        if place is None or (isinstance(place, Real) and np.isnan(float(place))):
            continue
        if not isinstance(place, Real) or not low[axis] < float(place) < high[axis]:
            raise ValueError(
                f"The breakpoint of {name_input(axis, names)} is {place!r}. Give None, or one "
                f"number strictly inside its bounds ({low[axis]}, {high[axis]})."
            )
        places[axis] = place
    return places


def _breakpoints_by_axis(breakpoints: Any, n_inputs: int, names: Names) -> dict[int, Any]:
    if breakpoints is None or is_auto(breakpoints):
        return {}
    by_axis = _by_axis(breakpoints, n_inputs, names)
    if by_axis is None:
        raise ValueError(
            f'breakpoints must be None, "auto", a dict by feature name, or a list with a number '
            f"or None for each of the {n_inputs} inputs, got {breakpoints!r:.200}."
        )
    return by_axis


def _distributions_by_axis(distributions: Any, n_inputs: int, names: Names) -> dict[int, Any]:
    by_axis = {} if distributions is None else _by_axis(distributions, n_inputs, names)
    if by_axis is None:
        raise ValueError(
            f"distributions must be a list with one entry for each of the {n_inputs} inputs "
            f"(None for that of bounds), or a dict by feature name, got {distributions!r:.200}."
        )
    return by_axis


def _by_axis(entries: Any, n_inputs: int, names: Names) -> dict[int, Any] | None:
    """Read a dict by name or index, or a list with an entry per input. None if it is neither."""
    labelled = by_label(entries)
    if isinstance(entries, Mapping) or (
        isinstance(labelled, Mapping) and names is not None and set(labelled) <= set(names)
    ):
        return {find_input(key, n_inputs, names): entry for key, entry in labelled.items()}
    is_list = isinstance(entries, list | tuple) or np.ndim(entries) == 1
    return dict(enumerate(entries)) if is_list and len(entries) == n_inputs else None
