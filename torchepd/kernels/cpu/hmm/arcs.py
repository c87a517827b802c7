"""A model's arcs, laid out so that a frame costs by the arcs that there are."""

import math
from collections.abc import Iterator

from torchepd.kernels.cpu.hmm.job import LANES, Job, Row
from torchepd.kernels.llvm.code import FLAG, INTEGER, Array, Index, Value, Variable


class Arcs:
    """For each block of states, an entry for each source: a state that has an arc into the block.

    Args:
        backward: turn every arc around.
        unrolled: in a large model, entries that a turn of the loop `into` takes. Each block is
            filled up with empty ones.

    Attributes:
        scores: each entry's log-scores, -inf in the lanes that it has no arc to.
    """

    def __init__(self, job: Job, backward: bool = False, unrolled: int = 1) -> None:
        self.job, self.backward, self.unrolled = job, backward, unrolled
        self.room = job.few or job.blocks * (job.states + unrolled)
        self.scores = job.array(self.room)
        self._broken = Variable(job.code.value(0, FLAG))
        if not job.few:
            self._sources = job.array(self.room // LANES + 1, "i32").by(1)
            self._bounds = job.array(job.blocks // LANES + 1, "i64").by(1)

    def read(self, row: Row) -> Iterator[Index]:
        """Take up the row's arcs, unless they are the last row's; then loop over new entries."""
        job, code = self.job, self.job.code
        stride = job.count("transitions_stride")
        with code.when(row.number.equals(job.count("first")) | (stride > 0)):
            self._broken.value = 0
            self._list(job.tensor("transitions").at(row.number * stride))
            yield from self.entries()
        job.watched(self._broken.value.pick(job.constant(math.nan), 0.0))

    def entries(self) -> Iterator[Index]:
        """Loop over all blocks' entries."""
        return self.job.code.loop(0, self.job.few or self._bounds[self.job.blocks])

    def into(self, block: Index) -> Iterator[tuple[Index, Index]]:
        """Loop over a block's entries and their sources, in the sources' order."""
        if self.job.few:
            yield from enumerate(range(self.job.few))
        else:
            start, stop = self._bounds[block], self._bounds[block + 1]
            for first in self.job.code.loop(start, stop, self.unrolled):
                for entry in (first + later for later in range(self.unrolled)):
                    yield entry, self._sources[entry].to("i64")

    def _list(self, matrix: Array) -> None:
        job, code = self.job, self.job.code
        count = Variable(code.value(0, INTEGER))
        for block in job.each_block():
            if not job.few:
                self._bounds[block] = count.value
            for source in code.loop(0, job.states):
                if self.backward:
                    scores = self._column(matrix.at(source), block)
                else:
                    scores = job.read(matrix.at(source * job.states), block)
                self._broken.value = self._broken.value | (~(scores < math.inf)).any()
                self.scores[source if job.few else count.value] = scores
                if not job.few:
                    self._sources[count.value] = code.value(source, INTEGER).to("i32")
                    count.value = (scores > -math.inf).any().pick(count.value + 1, count.value)
            if not job.few:
                filled = (count.value + (self.unrolled - 1)) // self.unrolled * self.unrolled
                for spare in code.rolled_loop(count.value, filled):
                    self.scores[spare], self._sources[spare] = -math.inf, 0
                count.value = filled
        if not job.few:
            self._bounds[job.blocks] = count.value

    def _column(self, column: Array, block: Index) -> Value:
        job, lanes = self.job, self.job.code.counting(self.job.lanes)
        scores = job.constant(-math.inf)
        for lane in range(job.few or LANES):
            state = job.code.value(block * LANES + lane, INTEGER)
            is_real = state < job.states
            score = column[is_real.pick(state, 0) * job.states].to("double")
            scores = (lanes.equals(lane) & is_real).pick(score, scores)
        return scores
