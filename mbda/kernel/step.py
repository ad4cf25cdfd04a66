"""The step of the many-body diffusion algorithm: diffuse, absorb, switch, and weigh for branching.

Read it as the life of one walker. Every value is really a tile of walkers side by side (`codegen.lanes`),
which is why choices between walkers are written with `where`.

A walker has a position in the domain, a label whose bits are the walls that absorb it, and amplitudes.
The paper's switching walker has one amplitude, its signed weight. An averaged walker has one for every
sector of its class; with three or more like fermions, one for every image.
"""

import numpy as np

from mbda.codegen.lanes import Lanes, any_lane, convert, copysign, inlined, reinterpret, where
from mbda.codegen.maths import LN2, decay_32, power_of_two
from mbda.codegen.memory import Rows, rows
from mbda.kernel.accumulators import CLOSING, ENTERING, NEGATIVE_RATES, OFFERED, OPENED, SURVIVED, UNDEFINED
from mbda.kernel.exchange import exchange, fold, keep_order
from mbda.kernel.guide import drift
from mbda.kernel.images import hadamard, label_of, potential_on_images
from mbda.kernel.layout import Leg, Work
from mbda.kernel.random import STEPS_PER_DRAW, draw
from mbda.kernel.rules import Rules
from mbda.kernel.walker import IMPORTANCE, LABEL
from mbda.symmetry.tables import ROUNDING


@inlined
def walk(work: Work, noise: Rows, rules: Rules, leg: Leg, walkers: Lanes, steps: range) -> None:
    """Walk one leg: potential steps and free steps in turn, with half a potential step at either end.

    The walkers thus end between two halves, where they sample psi to second order in the time step.
    The `steps` are all from 0 to `rules.step.per_leg`, unless a batched surface must be asked between them.
    """
    coordinates = len(rules.step.spread)
    switching = rules.group.images > 1 and not rules.amplitudes.averaged
    uniforms = rows(noise, STEPS_PER_DRAW * coordinates)
    for step in steps:
        last, turn = step == rules.step.per_leg, step % STEPS_PER_DRAW
        if step == 0:
            work.accumulators[ENTERING] += weight(work, rules)
        if turn == 0:
            blocks = range(
                coordinates if last else 0, coordinates + (switching or rules.mixed.sampled_images > 0)
            )
            draw(noise, blocks, coordinates, walkers, leg, step)

        time = potential_time(rules, leg, step)
        if time > 0:
            if not potential_on_images(work, rules):
                work.accumulators[UNDEFINED] += 1.0
                return  # leaving the walker where it happened
            if last:
                work.accumulators[CLOSING] += weight(work, rules)
                work.walker[IMPORTANCE] = look_ahead_weight(work.factors[0], rules, leg)
            boltzmann_factors(work, rules, time, leg.reference_energy)
            if switching:
                switch(work, rules, convert(uniforms[turn], np.float64))
            else:
                mix(work, rules)
        if step == 0:
            work.accumulators[OPENED] += weight(work, rules)
        if rules.step.line_average and (step == 0 or time > 0):
            for k in range(coordinates):
                work.anchor[k] = work.position[k]

        if not last:
            diffuse(work, rules, rows(noise, turn * coordinates))
            reflect_and_absorb(work, rules)
            sort_and_exchange(work, rules)


@inlined
def potential_time(rules: Rules, leg: Leg, step: int) -> float:
    """Return for how long the potential acts after free step number `step`. Step 0 starts the leg."""
    whole = (
        0.0
        if (leg.number * rules.step.per_leg + step) & (rules.step.stride - 1)
        else rules.step.stride * rules.step.time
    )
    if rules.step.line_average:
        return whole if step > 0 else 0.0
    return whole if 0 < step < rules.step.per_leg else whole / 2


@inlined
def diffuse(work: Work, rules: Rules, normals: Rows) -> None:
    """Take a free Gaussian step."""
    for k in range(len(rules.step.spread)):
        work.previous[k] = work.position[k]
        work.position[k] += convert(normals[k], np.float64) * rules.step.spread[k]
    if rules.guide.program.address:
        drift(work, rules, normals)


@inlined
def reflect_and_absorb(work: Work, rules: Rules) -> None:
    """Fold the step into the domain, and keep the part of each amplitude that touched no absorbing wall.

    Between distances a and b from a wall, a step and its mirror image have odds of 1 to exp(-2 m a b / dt). A
    path counts with a minus sign if it is mirrored in an odd number of absorbing walls. For one wall that
    leaves tanh(m a b / dt), which includes the paper's crossing-recrossing correction exactly.
    """
    if len(rules.group.walls) == 0:
        return
    work.accumulators[OFFERED] += weight(work, rules)
    for k in rules.group.walls:
        work.position[k] = reflected = copysign(work.position[k], rules.group.side[k])
        odds = decay_32(work.previous[k] * reflected, 2.0 * rules.step.stiffness[k])
        absorbs = (label_of(work) & (1 << k)) != 0
        work.mirrored[2 * k], work.mirrored[2 * k + 1] = where(absorbs, odds, 0.0), where(absorbs, 0.0, odds)
    for row in range(len(rules.amplitudes.shifts)):
        even, odd = convert(1.0, np.float32), convert(0.0, np.float32)
        for k in rules.group.walls:
            odds = work.mirrored[2 * k + (rules.amplitudes.shifts[row] >> k & 1)]
            even, odd = even + odd * odds, odd + even * odds
        # It is the part lost that matters, and that is good to single precision.
        lost = (odd + odd) / (odd + where(even > odd, even, odd))  # rounding could put them out of order
        work.amplitude[row] *= 1.0 - convert(lost, np.float64)
    work.accumulators[SURVIVED] += weight(work, rules)


@inlined
def sort_and_exchange(work: Work, rules: Rules) -> None:
    """Fold the step of three or more like fermions, whose walls share amplitudes among the images."""
    chambers = rules.group.chambers
    if len(chambers.starts) == 0:
        return
    work.accumulators[OFFERED] += weight(work, rules)
    fold(work, chambers)
    for chamber in range(len(chambers.starts) - 1):
        exchange(work, rules, chamber)
    for line in range(len(chambers.lines)):
        keep_order(work, rules, chambers.lines[line, 0], chambers.lines[line, 1])
    work.accumulators[SURVIVED] += weight(work, rules)


@inlined
def boltzmann_factors(work: Work, rules: Rules, time: float, reference_energy: float) -> None:
    """Turn V on each image into exp(-time (V - reference_energy)) / S."""
    slope = time / LN2
    offset = reference_energy * slope - rules.group.sector_bits
    for image in range(rules.group.images):
        work.factors[image] = power_of_two(offset - work.factors[image] * slope)


@inlined
def switch(work: Work, rules: Rules, uniform: Lanes) -> None:
    """Jump by shifts[m] with probability |M_m| / sum |M|, and take on the weight sum |M| and M_m's sign."""
    rates = rates_from_factors(work, rules)
    total = rates[0]
    for m in range(1, rules.group.images):
        total += abs(rates[m])

    remaining, rate, shift = uniform * total - rates[0], rates[0], convert(0, np.int64)
    for m in range(1, rules.group.images):
        reached = remaining > 0.0
        rate, shift = where(reached, rates[m], rate), where(reached, rules.group.shifts[m], shift)
        remaining -= abs(rates[m])

    work.walker[LABEL] = reinterpret(label_of(work) ^ shift, np.float64)
    for row in range(len(rules.amplitudes.shifts)):
        work.amplitude[row] *= copysign(total, rate)


@inlined
def mix(work: Work, rules: Rules) -> None:
    """Make every switch at once. On images, rather than sectors, that is a product with exp(-dt V)."""
    sectors, images = len(rules.group.shifts), rules.group.images
    for first in range(0, len(rules.amplitudes.shifts), images):
        amplitude = rows(work.amplitude, first)
        hadamard(amplitude, sectors)
        for image in range(images):
            amplitude[image] *= work.factors[image]
        hadamard(amplitude, sectors)
    if sectors > 1:
        rates_from_factors(work, rules)  # only to count the negative ones


@inlined
def rates_from_factors(work: Work, rules: Rules) -> Rows:
    """Turn the factors of the images into the switching rates M_m, in place."""
    rates = work.factors
    hadamard(rates, rules.group.images)
    floor = rates[0] * -ROUNDING
    for m in range(1, rules.group.images):
        if any_lane(rates[m] < floor):
            work.accumulators[NEGATIVE_RATES] += where(rates[m] < floor, 1.0, 0.0)
    return rates


@inlined
def look_ahead_weight(potential: Lanes, rules: Rules, leg: Leg) -> Lanes:
    """Return a rough forecast of the factor by which a walker's weight will grow.

    Branching on the weight times this splits a walker before it gains weight rather than after. The
    children's amplitudes make up for it, so any positive forecast is exact, and a good one is quieter.
    """
    gain = (leg.reference_energy - potential) * rules.step.look_ahead
    gain = where(gain > -1000.0, gain, -1000.0)  # behind a wall on this image, it may be alive on another
    return 1.0 + gain / (1.0 + where(gain > 0.0, gain * 0.125, -gain))  # from 0 to 9


@inlined
def weight(work: Work, rules: Rules) -> Lanes:
    """Return the walker's signed amplitude in the domain, summed over sectors."""
    total = work.amplitude[0]
    for row in range(1, min(rules.amplitudes.own, len(rules.group.shifts))):
        total += work.amplitude[row]
    return total
