"""From one leg to the next inside the kernel, so that many threads need not wait for Python."""

from mbda.arrays import Array
from mbda.codegen.lanes import TILE, inlined
from mbda.kernel.accumulators import UNDEFINED
from mbda.kernel.layout import LEAST_IMPORTANCE, MOST_IMPORTANCE, Job, Leg
from mbda.kernel.walker import CUMULATIVE


@inlined
def close_leg(job: Job, sums: Array) -> bool:
    """Add up the chunks in their order into `sums`, and return whether the leg was sound.

    Only then is the children's importance laid out in `job.offsets`.
    """
    last = len(sums) - 1
    for row in range(last + 1):
        sums[row] = 0.0
    for chunk in range(len(job.children)):
        for row in range(last):
            sums[row] += job.accumulators[chunk, row]
        sums[last] += job.children[chunk, -1, CUMULATIVE, TILE - 1]
    sound = sums[UNDEFINED] == 0 and LEAST_IMPORTANCE < sums[last] < MOST_IMPORTANCE
    for row in range(last + 1):
        sound &= sums[row] - sums[row] == 0.0
        sums[row] /= job.leg.walkers
    for chunk in range(len(job.children) if sound else 0):
        job.offsets[chunk + 1] = job.offsets[chunk] + job.children[chunk, -1, CUMULATIVE, TILE - 1]
    return sound


@inlined
def next_leg(job: Job, comb_offset: float) -> Job:
    """Return the job for the next leg, in which the children are the parents."""
    leg = Leg(job.leg.number + 1, job.leg.key, job.leg.reference_energy, job.leg.walkers, comb_offset, 0, 0)
    return Job(job.children, job.parents, job.offsets, job.accumulators, job.start, job.stop, job.rules, leg)
