"""One run of bytecode for a formula on all of many images, in which no value is made twice.

Distances and one-body terms take far fewer values than there are images. To find the repeats, the
instructions are run on every image in whole numbers modulo 2^64, where equal values are equal exactly.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import reduce

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import Bytecode
from mbda.codegen.instructions import Instruction, Instructions, Term
from mbda.codegen.interpreter import INPUT, OUTPUT, SUM
from mbda.formula.graph import ONE, Expr

IMAGES_IN_A_SUM = 4
_SIGNS = {1: ONE, -1: -ONE}


class OnImages:
    """The instructions for `outputs`, as functions of `inputs`, on every image.

    Image g reads input maps[g, k], which is from 1 and has a sign. `owners` gives each input's particle
    and kind of particle, by which long sums are split into shared parts.
    """

    def __init__(
        self, outputs: Sequence[Expr], inputs: Sequence[str], maps: Array, owners: Sequence[tuple[int, int]]
    ) -> None:
        self._maps = maps
        steps = list(_in_parts(Instructions(outputs, inputs, longest=10**9), owners))
        self._steps = [step for step in steps if step.code not in (INPUT, OUTPUT)]
        self._outputs = [step.operands[0] for step in steps if step.code == OUTPUT]
        self._prints = {
            step.target: _input_prints(maps[:, step.word]) for step in steps if step.code == INPUT
        }
        for step in self._steps:
            self._prints[step.target] = self._fingerprints(step)

    @property
    def size(self) -> int:
        """The size of the bytecode, in instructions and operands."""
        return sum(
            len(np.unique(self._prints[step.target])) * (2 + len(step.operands)) for step in self._steps
        )

    def each(self) -> Bytecode:
        """Return the bytecode for the first output on each image."""
        steps = list(self._inputs())
        for image, (own, values) in enumerate(self._images()):
            steps += [*own, Instruction(OUTPUT, None, (values[0],), word=image)]
        return Bytecode(_needed(steps))

    def overlap(self) -> Bytecode:
        """Return the bytecode of `kernel.rules.Guide.program`, for a function and its gradient.

        The amplitudes on the images follow the inputs.
        """
        count, size = self._maps.shape
        steps, waiting = list(self._inputs()), [list[Term]() for _ in range(2 + size)]
        for image, (own, (value, *slopes)) in enumerate(self._images()):
            amplitude = ("amplitude", image)
            steps += [*own, Instruction(INPUT, amplitude, (), word=size + image)]
            waiting[0].append(Term(ONE, (amplitude, value)))
            waiting[1].append(Term(ONE, (value, value)))
            for source, slope in zip(self._maps[image].tolist(), slopes, strict=True):
                waiting[1 + abs(source)].append(Term(_SIGNS[np.sign(source)], (amplitude, slope)))
            if (image + 1) % IMAGES_IN_A_SUM == 0 or image + 1 == count:
                steps += [Instruction.sum_of(("sum", row), terms) for row, terms in enumerate(waiting)]
                waiting = [[Term(ONE, (("sum", row),))] for row in range(2 + size)]
        steps += [Instruction(OUTPUT, None, (("sum", row),), word=row) for row in range(2 + size)]
        return Bytecode(_needed(steps))

    def _inputs(self) -> Iterator[Instruction]:
        for source in range(1, self._maps.shape[1] + 1):
            plain, negative = _input_prints(np.array([source, -source])).tolist()
            yield Instruction(INPUT, plain, (), word=source - 1)
            yield Instruction.sum_of(negative, [Term(-ONE, (plain,))])

    def _images(self) -> Iterator[tuple[list[Instruction], list[int]]]:
        """Yield for each image the instructions whose values are new, and the values of its outputs."""
        columns = {value: column for column, value in enumerate(self._prints)}
        size = self._maps.shape[1]
        made = set(_input_prints(np.arange(-size, size + 1)).tolist()) - {0}
        for prints in np.transpose(list(self._prints.values())).tolist():
            own = []
            for step, target in zip(self._steps, prints[len(prints) - len(self._steps) :], strict=True):
                if target not in made:
                    made.add(target)
                    terms = [Term(f, tuple([prints[columns[row]] for row in rows])) for f, rows in step.terms]
                    operands = tuple([prints[columns[value]] for value in step.operands])
                    own.append(Instruction(step.code, target, operands, terms, step.word))
            yield own, [prints[columns[value]] for value in self._outputs]

    def _fingerprints(self, step: Instruction) -> Array:
        prints = np.zeros(len(self._maps), dtype=np.uint64)
        for factor, rows in step.terms:
            start = np.full_like(prints, _print_of(factor))
            prints += reduce(np.multiply, (self._prints[row] for row in rows), start)
        if step.code == SUM:  # differences keep their signs, so that their squares are seen to agree
            return _stirred(prints) if any(len(rows) == 2 for _, rows in step.terms) else prints
        prints += np.uint64(step.code + step.word)
        for value in step.operands:
            prints = _stirred(_stirred(prints) + self._prints[value])
        return prints


def _in_parts(steps: Iterable[Instruction], owners: Sequence[tuple[int, int]]) -> Iterator[Instruction]:
    """Gather the terms of each sum by the particles that they involve, and then by their kinds."""
    involved: dict[Hashable, frozenset[tuple[int, int]]] = {}

    def within(values: Iterable[Hashable]) -> frozenset[tuple[int, int]]:
        return frozenset().union(*(involved[value] for value in values))

    for step in steps:
        terms = step.terms
        for level in range(2 if terms else 0):
            groups = defaultdict(list)
            for term in terms:
                groups[frozenset(owner[level] for owner in within(term.rows))].append(term)
            if len(groups) == 1:
                break
            terms = []
            for number, (key, group) in enumerate(groups.items()):
                if len(group) > 1 and key:
                    part = Instruction.sum_of((step.target, level, number), group)
                    involved[part.target] = within(part.operands)
                    terms.append(Term(ONE, (part.target,)))
                    yield part
                else:
                    terms += group
        involved[step.target] = (
            frozenset([owners[step.word]]) if step.code == INPUT else within(step.operands)
        )
        yield Instruction.sum_of(step.target, terms) if terms else step


def _needed(steps: list[Instruction]) -> list[Instruction]:
    wanted, kept = set[Hashable](), []
    for step in reversed(steps):
        if step.target is None or step.target in wanted:
            wanted.update(step.operands)
            kept.append(step)
    return kept[::-1]


def _input_prints(sources: Array) -> Array:
    return np.sign(sources).astype(np.uint64) * _stirred(np.abs(sources).astype(np.uint64))


def _print_of(factor: Expr) -> int:
    if factor.op == "neg" or factor.value < 0:
        return -_print_of(-factor) % 2**64
    return 1 if factor == ONE else int.from_bytes(factor.key[:8], "little") | 1


def _stirred(words: Array) -> Array:
    """Hash words to odd ones, with no trace of any relation between them. The constants are SplitMix64's."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return (words ^ words >> np.uint64(31)) | np.uint64(1)
