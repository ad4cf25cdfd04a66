"""Where to probe a potential that is a Python function, and so hides its formula."""

import numpy as np

from mbda.arrays import Array
from mbda.formula.operations import WALL
from mbda.model.field import Field
from mbda.model.hamiltonian import Hamiltonian

THOROUGH = 3e4  # operations for one value, beyond which fewer points are probed


def suspect_points(field: Field, meetings: Array, cloud: Array) -> Array:
    """Return the (K, n) oddest points about a cloud, and the edges of features on them or the `meetings`."""
    share = float(np.clip(THOROUGH / field.price, 1 / 32, 1))
    odd, lines = _odd_points(field, cloud, int(128 * share)), int(16 * share**0.5)
    through = np.hstack([meetings[:, :lines], odd[:, : lines // 2], cloud[:, -lines:]])
    return np.hstack(
        [odd, _abrupt_points(field, through, cloud[:, : through.shape[1]], int(2048 * share**0.5))]
    )


def meeting_points(hamiltonian: Hamiltonian, cloud: Array) -> Array:
    """Return (K, n) points at which particles meet each other or a centre, where cores are likeliest."""
    frame = hamiltonian.frame
    count = len(frame.particles)
    centres = [*frame.placement.inner([[0.0] * frame.dimensions]), *hamiltonian.nuclei[:8]]
    pairs = [(i, j) for i in range(count) for j in range(-len(centres), i)]
    points = []
    for number, (i, j) in enumerate(pairs[:: 1 + len(pairs) // 60] * 3):
        positions = (frame.to_cartesian @ cloud[:, number]).reshape(count, -1)
        positions[i] = centres[j] if j < 0 else positions[j]
        points.append(frame.from_cartesian @ positions.ravel())
    return np.array(points).T


def _odd_points(field: Field, cloud: Array, copies: int) -> Array:
    """Return those of many points about the cloud that differ most from their close neighbours."""
    random, lengths = np.random.default_rng(18), cloud.std(axis=1, keepdims=True)
    points = np.tile(cloud, copies)
    points += 0.3 * lengths * random.normal(size=points.shape)
    nudges = 0.03 * lengths * random.normal(size=points.shape)
    here, ahead, behind = (
        np.nan_to_num(field(points + side * nudges)).clip(-WALL, WALL) for side in (0, 1, -1)
    )
    oddity = np.abs(ahead + behind - 2 * here) / (
        np.minimum(np.abs(ahead), np.abs(behind)) + np.median(np.abs(here)) + 1e-300
    )
    return points[:, np.argsort(-oddity, kind="stable")[:8]]


def _abrupt_points(field: Field, starts: Array, ends: Array, first: int) -> Array:
    """Walk finely along the line through each pair of points, and close in on its worst jolt."""
    starts, ends, each = 2 * starts - ends, 2 * ends - starts, np.arange(starts.shape[1])
    for count in (first, 64, 64):
        points = np.linspace(starts, ends, count, axis=-1)
        values = np.nan_to_num(field(points), nan=0.0).clip(-WALL, WALL)
        jolt = np.abs(np.diff(values, 4)) / (np.abs(values[:, 2:-2]) + np.median(np.abs(values)) + 1e-300)
        place = jolt.argmax(axis=1) + 2
        starts, ends = points[:, each, place - 2], points[:, each, place + 2]
    return (starts + ends) / 2
