"""From an expression graph to the interpreter's instructions."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from mbda.codegen.interpreter import CALL, CODES, INPUT, OUTPUT, SUM
from mbda.codegen.program import CompiledGraph
from mbda.formula.graph import ONE, Expr, ordered, symbol

LONGEST_SUM = 12  # terms in one instruction, whose rows must all be at hand together
_ARITHMETIC = ("add", "sub", "neg", "mul", "square")


class Term(NamedTuple):
    """One term of a sum: a constant factor times up to two rows."""

    factor: Expr  # the same for every walker
    rows: tuple[Hashable, ...]  # none, one or two


class Instruction(NamedTuple):
    """One step of the interpreter, before its values are given rows."""

    code: int
    target: Hashable | None  # names the value that is made
    operands: tuple[Hashable, ...]
    terms: Sequence[Term] = ()
    word: int = 0  # the number of an input or an output, or the address of a function

    @classmethod
    def sum_of(cls, target: Hashable, terms: Sequence[Term]) -> "Instruction":
        return cls(SUM, target, tuple(row for term in terms for row in term.rows), terms)


class Instructions:
    """The instructions for a graph, depth first, so that each row is soon free again."""

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[str], longest: int = LONGEST_SUM) -> None:
        self._outputs, self._inputs = outputs, {name: row for row, name in enumerate(inputs)}
        self._varying: set[bytes] = set()
        self._uses = Counter(output.key for output in outputs)
        nodes = ordered(outputs)
        for node in nodes:
            if node.name in self._inputs or any(arg.key in self._varying for arg in node.args):
                self._varying.add(node.key)
                self._uses.update([arg.key for arg in node.args])
        self.nodes, self._longest = len(nodes), longest

    def __iter__(self) -> Iterator[Instruction]:
        done: set[bytes] = set()
        for number, output in enumerate(self._outputs):
            stack: list[Iterator[Expr | Instruction]] = [iter([output])]
            while stack:
                step = next(stack[-1], None)
                if step is None:
                    stack.pop()
                elif isinstance(step, Instruction):
                    yield step
                elif step.key not in done:
                    done.add(step.key)
                    stack.append(self._steps(step))
            yield Instruction(OUTPUT, None, (output.key,), word=number)

    def _steps(self, node: Expr) -> Iterator[Expr | Instruction]:
        """Yield the instructions for `node`, each after the nodes that it needs."""
        if node.name in self._inputs:
            yield Instruction(INPUT, node.key, (), word=self._inputs[node.name])
        elif node.op not in _ARITHMETIC and node.key in self._varying:
            yield from node.args
            address = 0 if node.op in CODES else _compiled(node.op, len(node.args)).function.address
            yield Instruction(
                CODES.get(node.op, CALL), node.key, tuple(a.key for a in node.args), word=address
            )
        else:
            terms = self._terms(node)
            for start in range(0, len(terms), self._longest):
                some = terms[start : start + self._longest] + [(ONE, (node,))] * (start > 0)
                yield from (row for _, rows in some for row in rows)
                yield Instruction.sum_of(node.key, [Term(f, tuple(r.key for r in rows)) for f, rows in some])

    def _terms(self, root: Expr) -> list[tuple[Expr, tuple[Expr, ...]]]:
        """Return `root` as a sum, taking in every part of it that nothing else uses."""
        terms: list[tuple[Expr, tuple[Expr, ...]]] = []
        stack = [(ONE, root, True)]
        while stack:
            factor, node, owned = stack.pop()
            if node.key not in self._varying:
                terms.append((factor * node, ()))
                continue
            factor, node, owned = self._unscaled(factor, node, owned)
            if not owned or node.op not in _ARITHMETIC:
                terms.append((factor, (node,)))
            elif node.op in ("add", "sub"):
                a, b = node.args
                stack.append((factor if node.op == "add" else -factor, b, self._uses[b.key] == 1))
                stack.append((factor, a, self._uses[a.key] == 1))
            else:
                factor, a, _ = self._unscaled(factor, node.args[0])
                factor, b, _ = self._unscaled(factor, node.args[-1])
                terms.append((factor, (a, b)))
        return terms

    def _unscaled(self, factor: Expr, node: Expr, owned: bool = False) -> tuple[Expr, Expr, bool]:
        """Move the signs and constant factors of `node` into `factor`, where they cost nothing."""
        while True:
            if node.op == "neg":
                factor, node = -factor, node.args[0]
            elif node.op == "mul" and (fixed := [a for a in node.args if a.key not in self._varying]):
                factor, node = factor * fixed[0], node.args[node.args[0] is fixed[0]]
            else:
                return factor, node, owned
            owned = owned and self._uses[node.key] == 1


@cache
def _compiled(op: str, arity: int) -> CompiledGraph:
    """Compile an operation that the interpreter lacks."""
    names = [f"operand {i}" for i in range(arity)]
    return CompiledGraph([Expr(op, tuple(map(symbol, names)))], names)
