"""The kernel's random numbers and its leg, stated again in plain NumPy and double precision."""

import numpy as np

from mbda.symmetry.flips import chi


def philox(counter, key):
    a, b, c, d = np.broadcast_arrays(*(np.asarray(word, dtype=np.uint64) for word in counter))
    low, high, word = key % 2**32, key // 2**32, np.uint64(2**32)
    for _ in range(10):
        first, second = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a, b, c, d = (
            second // word ^ b ^ np.uint64(low),
            second % word,
            first // word ^ d ^ np.uint64(high),
            first % word,
        )
        low, high = (low + 0x9E3779B9) % 2**32, (high + 0xBB67AE85) % 2**32
    return np.array([a, b, c, d], dtype=np.uint32)


def noise(seed, walkers, leg, step, coordinates):
    """The normals (K, n) and the uniform (n) of one step."""
    turn = step % 4
    words = np.vstack(
        [philox((np.arange(walkers), leg, step - turn, block), seed) for block in range(coordinates + 1)]
    )
    uniforms, angular = (words + 0.5) / 2**32, words[1::2]
    radius, angle = np.sqrt(-2 * np.log(uniforms[::2])), (angular | 1).view(np.int32) * np.pi / 2**32
    normals = np.stack([radius * np.cos(angle) * (1 - 2.0 * (angular & 1)), radius * np.sin(angle)], axis=1)
    return normals.reshape(-1, walkers)[turn * coordinates : (turn + 1) * coordinates], uniforms[
        4 * coordinates + turn
    ]


def leg(walk, seed, position, label, amplitude):
    """Positions, labels and amplitudes after the first leg, and the count of negative rates."""
    problem, sectors, frame = walk.problem, walk.group, walk.frame
    dt, steps, walkers = problem.time_step, problem.steps_per_leg, np.arange(len(label))
    spread, flips = np.sqrt(dt / frame.masses)[:, None], frame.signs(sectors.image_flips)[:, :, None]
    characters, negative = chi(sectors.shifts[:, None], sectors.image_flips), 0

    def drift(before):
        own = label ^ sectors.shifts[: len(amplitude), None]
        on_images = (chi(own[None], sectors.image_flips[:, None, None]) * amplitude).sum(axis=1)

        def overlap(points):
            return (on_images * walk.psi(flips * points[:, None])).sum(axis=0)

        slope = (
            np.array(
                [overlap(before + h) - overlap(before - h) for h in 1e-6 * np.eye(frame.size)[:, :, None]]
            )
            / 2e-6
        )
        floor = 0.01 * (on_images**2).sum(axis=0) * (walk.psi(flips * before[:, None]) ** 2).sum(axis=0)
        push = spread * slope * overlap(before) / (overlap(before) ** 2 + floor)
        return push / (1 + (8 * push**2) ** 2)

    for step in range(steps + 1):
        before, uniform = position, noise(seed, len(label), 0, step, frame.size)[1]
        if step:
            normals = noise(seed, len(label), 0, step - 1, frame.size)[0]
            move = normals + (drift(before) if walk.psi else 0)
            amplitude = amplitude * np.exp((normals**2 - move**2).sum(axis=0) / 2)
            position = before + spread * move
            for k in sectors.walls:
                position[k] = problem.symmetry.side[k] * np.abs(position[k])
                survival = np.tanh(frame.masses[k] * before[k] * position[k] / dt)
                amplitude = amplitude * np.where(
                    (label ^ sectors.shifts[: len(amplitude), None]) >> k & 1, survival, 1
                )
        elif problem.line_average:
            continue

        earlier = {
            f"previous {name}": q for name, q in zip(frame.names, flips * before[:, None], strict=True)
        }
        potential = problem.action.potential.with_values(earlier)(flips * position[:, None])
        time = dt if problem.line_average or 0 < step < steps else dt / 2
        rates = characters @ np.exp(-time * (potential - problem.survey.scales.energy)) / sectors.count
        negative += (rates < -1e-10 * rates[0]).sum()
        if problem.scheme == "averaged":
            indices = np.arange(sectors.count)
            amplitude = np.array([(rates[indices ^ m] * amplitude).sum(axis=0) for m in indices])
        else:
            cumulative = np.abs(rates).cumsum(axis=0)
            m = (cumulative[:-1] < uniform * cumulative[-1]).sum(axis=0)
            label, amplitude = (
                label ^ sectors.shifts[m],
                amplitude * cumulative[-1] * np.sign(rates[m, walkers]),
            )
    return position, label, amplitude, negative
