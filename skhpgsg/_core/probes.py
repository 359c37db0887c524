"""Scattered points that show what the surpluses cannot see."""

import numpy as np
from scipy.stats import qmc

from .box import Box
from .jit import Array
from .ledger import distinct_rows

_SOBOL_BITS = 18  # scrambling more is slow; random lower bits keep the probes off the knots
_WEAK_TREND = 0.05  # of the strongest; the regime in a corner may well run against such a one
# Which of four bits flip each weak input. Any two of 15 then meet in all four ways.
_FLIP_CODES = np.array([1, 2, 4, 15, 3, 5, 14, 7, 11, 13, 6, 9, 10, 12, 8])


class Probes:
    """Scrambled Sobol points of [-1, 1]^d with their values.

    Some steer the refinement. The others are held out, so their error is a fair estimate.
    """

    def __init__(self, box: Box, seed: int) -> None:
        self._box, n_inputs = box, box.n_inputs
        # The probes follow the inputs' distributions, and a breakpoint splits the box unevenly.
        self._below = box.side_weights()[:, 0] ** 2 / 2
        # Two sequences: alternate points of one would each fill half of the box.
        *streams, self._jitter = np.random.default_rng(seed).spawn(3)
        self._engines = [qmc.Sobol(n_inputs, bits=_SOBOL_BITS, rng=rng) for rng in streams]
        self._stock = [self._draw(engine, 64) for engine in self._engines]
        self.points = np.empty((0, n_inputs))
        self.held_out = np.empty(0, bool)
        self.known = np.empty(0, bool)  # given by the user, so not spread evenly
        self.values = np.empty((0, 1))
        self._asked = [0, 0]
        self._aimed = self.points

    def top_up(self, count: int) -> Array:
        """Draw points until `count` of each kind have been asked for, and return the new ones."""
        if self.has_asked_for(count) and len(self._aimed) == 0:
            return self.points[:0]
        fresh, kinds = [self._aimed], [False] * len(self._aimed)
        self._aimed = self._aimed[:0]
        for kind in (1, 0):
            wanted = max(count - self._asked[kind], 0)
            if wanted > len(self._stock[kind]):
                more = self._draw(self._engines[kind], wanted + 64)
                self._stock[kind] = np.concatenate([self._stock[kind], more])
            fresh.append(self._stock[kind][:wanted])
            kinds += [bool(kind)] * wanted
            self._stock[kind] = self._stock[kind][wanted:]
            self._asked[kind] += wanted
        self._waiting = np.concatenate(fresh), np.array(kinds, bool)
        return self._waiting[0]

    def aim(self, points: Array, moved: Array) -> Array:
        """Add steering probes to the next batch: these points, at random on the `moved` axes."""
        self._aimed = np.where(moved, self.anywhere(len(points)), points)
        return self._aimed

    def anywhere(self, count: int) -> Array:
        """Return random points that follow the inputs' distributions."""
        points = self._jitter.uniform(-1, 1, (count, self._box.n_inputs))
        return points if self._box.cdfs is None else self._place((points + 1) / 2)

    def has_asked_for(self, count: int) -> bool:
        return min(self._asked) >= count

    def receive(self, values: Array) -> None:
        """Take the values of the leading points last drawn. Failed probes are forgotten."""
        if len(values) == 0:
            return
        good = np.flatnonzero(~np.isnan(values[:, 0]))
        if len(good):
            points, held_out = self._waiting
            self.values = np.concatenate([self.values.reshape(-1, values.shape[1]), values[good]])
            self.points = np.concatenate([self.points, points[good]])
            self.held_out = np.append(self.held_out, held_out[good])
            self.known = np.append(self.known, np.zeros(len(good), bool))

    def adopt(self, points: Array, values: Array) -> None:
        """Begin with known rows, which steer in the place of as many fresh probes."""
        if len(points):
            self.points, self.values = points, values
            self.held_out, self.known = np.zeros(len(points), bool), np.ones(len(points), bool)
            self._asked[0] = len(points)

    def release_held_out(self) -> None:
        """Let the held-out probes steer. The next `top_up` replaces them."""
        self.held_out[:] = False
        self._asked[1] = 0

    def _draw(self, engine: qmc.Sobol, count: int) -> Array:
        points = engine.random(count)
        return self._place(points + self._jitter.random(points.shape) / 2**_SOBOL_BITS)

    def _place(self, shares: Array) -> Array:
        offsets = self._box.quantiles(shares) - self._below
        return offsets / np.where(offsets < 0, self._below, 1 - self._below)


def trend_corners(points: Array, values: Array, count: int) -> Array:
    """Return up to `count` corners of [-1, 1]^d at which f may be extreme, the likeliest first.

    `values` is (n, n_outputs), without NaN. An output's linear trend points to two opposite
    corners. Inputs with next to no trend go all high, all low, and then in mixed patterns. The
    outputs take turns.
    """
    centred = values - values.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)
    slopes = np.linalg.lstsq(points - points.mean(axis=0), centred)[0].T
    weak = np.abs(slopes) <= _WEAK_TREND * np.abs(slopes).max(axis=1, keepdims=True)
    up, varies = np.where(weak, 1.0, np.sign(slopes)), np.ptp(points, axis=0) > 0
    weak &= varies
    ranks = np.where(weak, np.abs(slopes), np.inf).argsort(axis=1).argsort(axis=1)
    codes = _FLIP_CODES[ranks % len(_FLIP_CODES)] * weak
    flips = [np.zeros_like(weak), weak, *(np.bitwise_count(codes & m) % 2 for m in range(1, 16))]
    highs = [np.where(flip, -up, up) for flip in flips]
    highs[2:2] = [np.ones_like(up)]
    corners = np.reshape([[high, -high] for high in highs], (-1, points.shape[1]))
    corners[:, ~varies] = 1
    return distinct_rows(corners)[:count]
