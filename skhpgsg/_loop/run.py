"""One fit, as a driver sees it: the user's units, the budget, and the values paid for."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.axes import Axes
from .._core.history import EARLIER, History
from .._core.jit import Array
from .._core.known import KnownRows
from .._core.ledger import Ledger, rows_not_among
from .._core.outputs import OutputScale
from .._core.settings import Settings, StopReason
from .._domain.region import Region
from .checkpoint import Checkpoint
from .loop import Loop
from .state import Batch
from .user_rows import UserRows


class Run:
    """A driver records values for the `waiting` points in the ledger, calls `advance`, and repeats.

    A run depends on nothing but its settings and the values. So a warm start is a new run over a
    ledger that is partly full, and those values are free. A dump holds the latest `Checkpoint`,
    which spares the searches that led up to it.

    An asynchronous driver calls `advance(n)` and `hand_out(n)` whenever it has n free workers. The
    loop still plans whole batches, but the next as soon as this one has been handed out. So calls
    are shared out, and models are refitted, as they are without.

    The region is in model coordinates. The ledger and the known rows are in the user's units.
    """

    def __init__(
        self,
        region: Region,
        settings: Settings,
        ledger: Ledger,
        *,
        axes: Axes | None = None,
        output_scale: OutputScale = "linear",
        known: KnownRows | None = None,
        output_order: list[str] | None = None,
    ) -> None:
        self.region, self.settings, self.ledger = region, settings, ledger
        self.axes, self.output_scale = axes or Axes.linear(region.box), output_scale
        self.known = known or KnownRows.none(ledger.n_inputs)
        self._output_order = output_order  # wished for; it applies once the first values are in
        self._loop: Loop | None = None  # made from the checkpoint when it is needed
        self._checkpoint = Checkpoint.first(ledger.n_inputs)

    @property
    def rows(self) -> UserRows:
        return UserRows(self.ledger, self.known, self.axes, self.output_scale)

    @property
    def loop(self) -> Loop:
        if self._loop is None and self._checkpoint.loop is not None:
            self._loop = Loop.resumed(self._checkpoint.loop)
        elif self._loop is None:
            history = self.rows.with_known(History.empty(self.axes))
            self._loop = Loop(self.settings, self.region, history)
        return self._loop

    @property
    def stop_reason(self) -> StopReason | None:
        snapshot = self._checkpoint.loop
        return snapshot.state.stop_reason if snapshot else None

    @property
    def progress(self) -> tuple[tuple[int, int, Array], ...]:
        """The calls, the knots and the estimated error per output, after each batch."""
        snapshot = self._checkpoint.loop
        return snapshot.state.progress if snapshot else ()

    def waiting(self) -> Array:
        """Return the points that were asked for and have no value yet."""
        batch = self._checkpoint.batch
        return np.asarray(batch[self.ledger.find(batch) < 0])

    def in_flight(self) -> Array:
        """Return the waiting points that have been handed out. In batches, that is all."""
        if not self.settings.asynchronous:
            return self.waiting()
        sent = self._checkpoint.batch[: self._checkpoint.n_sent]
        return np.asarray(sent[self.ledger.find(sent) < 0])

    def hand_out(self, n: int | None) -> Array:
        """Return up to n waiting points that are not in flight, and count them as in flight."""
        now = self._checkpoint
        rows = np.flatnonzero(self.ledger.find(now.batch) < 0)
        rows = rows[rows >= now.n_sent][:n]
        self._checkpoint = replace(now, n_sent=int(rows.max(initial=now.n_sent - 1)) + 1)
        return np.asarray(now.batch[rows])

    def accepted(self) -> Array:
        """Return the points whose values may be told: the waiting ones, and any that are late."""
        waiting, late = self.waiting(), self._checkpoint.late
        return np.concatenate([waiting, rows_not_among(late[self.ledger.find(late) < 0], waiting)])

    def take_over(self, earlier: "Run") -> None:
        """Before the first step, accept the points that an earlier run has asked for.

        Only an asynchronous run knows which are in flight, and so worth waiting for.
        """
        late, given = earlier.accepted(), earlier.in_flight()
        self._checkpoint.late, given = late, given[self.axes.holds(given)]
        if self.settings.asynchronous and earlier.settings.asynchronous:
            pending = Batch.of(self.rows.model_points(given), EARLIER)
            self._checkpoint = Checkpoint(pending, given, late, n_sent=len(given))

    def keep_to_budget(self) -> None:
        """Late values count too, so wait for fewer points if they would exceed max_evals."""
        now, room = self._checkpoint, max(self.settings.max_evals - len(self.ledger), 0)
        waits = self.ledger.find(now.batch) < 0
        kept = ~waits | (np.cumsum(waits) <= room) | (np.arange(len(waits)) < now.n_sent)
        if len(now.late) and not kept.all():
            rest = replace(now, pending=now.pending.at(kept), batch=now.batch[kept])
            self._checkpoint = replace(rest, late=self.accepted(), is_cut_short=True)

    def allows(self, given: Array) -> Array:
        """Say at which of the user's points f may be called."""
        allows = self.axes.holds(given)
        if (constraints := self.region.constraints) is not None:
            allows[allows] = constraints.surely_hold(given[allows])
        return allows

    def advance(self, n: int = 0) -> None:
        """Learn and plan until some points wait, and if possible n that are not in flight.

        Nothing happens while there are enough to hand out. Nothing waits once the run has stopped.
        """
        now = replace(self._checkpoint)
        is_supplied = self._count_waiting(now)[1] >= max(n, 1)
        if (is_supplied or self.stop_reason is not None) and now.n_known == len(self.known):
            return
        self._order_outputs()
        self.rows.check(self.settings)
        loop, self._loop = self.loop, None  # after an interrupt, it is made anew
        loop.output_names = self.ledger.output_names
        if is_news := now.loop is None or now.n_known < len(self.known):
            loop.state, now.n_known = loop.state._replace(stop_reason=None), len(self.known)
        self._learn(loop, now, is_news)
        while not (loop.state.stop_reason or now.is_cut_short or now.must_wait):
            n_waiting, n_ready = self._count_waiting(now)
            if n_waiting and n_ready >= n:
                break
            self._ask(loop, now, n - n_ready)
            self._learn(loop, now)
        self._checkpoint = replace(now, loop=loop.snapshot())
        self._loop = loop

    def restart(self) -> None:
        """Begin again over the ledger, as a warm start does, after a value in it has changed."""
        self._checkpoint, self._loop = Checkpoint.first(self.ledger.n_inputs), None

    def stored(self) -> dict[str, Any]:
        """Return the checkpoint as arrays and plain containers."""
        return self._checkpoint.stored()

    def restore(self, stored: dict[str, Any]) -> None:
        checkpoint = Checkpoint.from_stored(stored, self.settings, self.region, self.axes)
        self._checkpoint, self._loop = checkpoint, None

    def _count_waiting(self, now: Checkpoint) -> tuple[int, int]:
        """Return how many points wait, and how many of those are yet to be handed out."""
        waits = self.ledger.find(now.batch) < 0
        return int(np.count_nonzero(waits)), int(np.count_nonzero(waits[now.n_sent :]))

    def _ask(self, loop: Loop, now: Checkpoint, least: int) -> None:
        """Add a batch to the pending points, as far as the budget allows."""
        ledger, pending = self.ledger, now.pending
        room = self.settings.max_evals - len(ledger) - pending.size
        n_drawn = loop.state.n_drawn
        batch = pending.none() if room <= 0 < pending.size else loop.plan(pending, least)
        now.must_wait = batch.size == 0 < pending.size
        given = self.axes.to_user(batch.points)
        is_new = ledger.find(given) < 0
        if is_new.any() and now.n_used < len(ledger) and self._adopt(loop, now, given):
            loop.state = loop.state._replace(n_drawn=n_drawn)  # the batch is dropped
            return
        size = int(np.searchsorted(np.cumsum(is_new), max(room, 0), "right"))
        now.is_cut_short = size < batch.size
        now.pending = Batch.joined(pending, batch.at(slice(size)))
        now.batch = np.concatenate([now.batch, given[:size]])

    def _learn(self, loop: Loop, now: Checkpoint, is_news: bool = False) -> None:
        """Move the pending points that have a value into the history, and tell the loop.

        `is_news` says that there may be new known rows too.
        """
        ledger, history, pending = self.ledger, loop.problem.history, now.pending
        history = self.rows.with_known(history) if is_news else history
        rows = ledger.find(now.batch)
        if pending.size < len(rows):  # the batch of an older release, which comes first
            now.batch = now.batch[: len(rows) * (rows < 0).any()]
        elif (has_come := (rows >= 0) & (self.settings.asynchronous or (rows >= 0).all())).any():
            points, origins = pending.at(has_come)
            values = self.rows.model_values(ledger.values[rows[has_come]])
            origins = self._marked(origins, rows[has_come])
            history = history.extended(now.batch[has_come], points, values, origins)
            now.pending, now.batch = pending.at(~has_come), now.batch[~has_come]
            now.n_sent -= int(has_come[: now.n_sent].sum())
            now.n_used, is_news = now.n_used + int(has_come.sum()), True
        n_calls = now.n_used + self.rows.n_carried
        is_spent = now.is_cut_short or n_calls >= max(self.settings.max_evals, len(ledger))
        is_last = is_spent and len(now.batch) == 0
        if is_last and n_calls < len(ledger):
            history = self._with_paid(loop, history, now, self.rows.unused(history, now.batch))
        if is_news or (is_last and loop.state.stop_reason is None):
            loop.learn(history, now.n_used + self.rows.n_carried, is_last)
            now.must_wait = False

    def _adopt(self, loop: Loop, now: Checkpoint, planned: Array) -> bool:
        """Take over what an earlier fit with other settings has paid for. Say if there was any.

        One with the same settings has paid for the planned points, or for the first of them.
        """
        history = loop.problem.history
        rows = self.rows.unused(history, now.batch)
        if np.isin(rows, self.ledger.find(planned)).all():
            return False
        # A model must be tested on rows before it learns them, so the last tests come apart.
        first = np.delete(rows, loop.latest_tests(self.ledger.points[rows]))
        history = self._with_paid(loop, history, now, first if len(first) else rows)
        loop.learn(history, now.n_used + self.rows.n_carried, False)
        return True

    def _with_paid(self, loop: Loop, history: History, now: Checkpoint, rows: Array) -> History:
        """Add rows of the ledger that the loop has not asked for."""
        now.n_used += len(rows)
        given = self.ledger.points[rows]
        origins = loop.origins_of(given)
        values = self.ledger.values[rows]
        return self.rows.extended(history, given, values, self._marked(origins, rows))

    def _marked(self, origins: Array | int, rows: Array) -> Array:
        return np.where(self.ledger.are_abandoned(rows), np.invert(origins), origins)

    def _order_outputs(self) -> None:
        ledger, order = self.ledger, self._output_order
        if order is None or not ledger.n_outputs:
            return
        names, self._output_order = ledger.output_names or order, None
        if len(order) == ledger.n_outputs and set(names) == set(order):
            ledger.reorder_outputs(order, [names.index(name) for name in order])
