"""From an expression graph to the listing that the interpreter runs."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ONE, Expr, ordered, total
from mbda.kernel.interpreter import CODES, END, INPUT, OUTPUT, SUM, compiled_interpreter
from mbda.kernel.program import Program

LONGEST_SUM = 12  # terms in one instruction, whose rows must all be at hand together
# In the operations of `cost_of`:
_INSTRUCTION_COST, _ROW_COST, _FUNCTION_COST = 2, 1.2, 15


class Term(NamedTuple):
    factor: Expr  # the same for every walker
    rows: tuple[Expr, ...]  # none, one or two


class Instruction(NamedTuple):
    code: int
    target: Expr | int  # a node, or the number of an output
    operands: tuple[Expr, ...]
    terms: Sequence[Term] = ()


class InterpretedGraph:
    """`outputs` as a function of the symbols `inputs`, like a `CompiledGraph`."""

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[str]) -> None:
        self._inputs = {name: row for row, name in enumerate(inputs)}
        self._varying: set[bytes] = set()
        self._uses = Counter(output.key for output in outputs)
        nodes = ordered(outputs)
        for node in nodes:
            if node.name in self._inputs or any(arg.key in self._varying for arg in node.args):
                self._varying.add(node.key)
                self._uses.update([arg.key for arg in node.args])
        self.size = len(nodes)
        self._encode(list(self._instructions(outputs)))

    def bind(self, parameters: Mapping[str, float]) -> Program:
        words = self._words.copy()
        words[self._places] = np.array(evaluate(self._constants, parameters))[self._choices]
        return Program(compiled_interpreter().address, words, self._rows)

    def _instructions(self, outputs: Sequence[Expr]) -> Iterator[Instruction]:
        """Depth first, so that a value is used soon after it is made and its row is free again."""
        done: set[bytes] = set()
        for number, output in enumerate(outputs):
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
            yield Instruction(OUTPUT, number, (output,))

    def _steps(self, node: Expr) -> Iterator[Expr | Instruction]:
        """The instructions for `node`, each after the nodes that it needs."""
        if node.name in self._inputs:
            yield Instruction(INPUT, node, ())
        elif node.op in CODES and node.key in self._varying:
            yield from node.args
            yield Instruction(CODES[node.op], node, node.args)
        else:
            terms = self._terms(node)
            for start in range(0, len(terms), LONGEST_SUM):
                some = terms[start : start + LONGEST_SUM]
                yield from (row for term in some for row in term.rows)
                some += [Term(ONE, (node,))] * (start > 0)
                yield Instruction(SUM, node, tuple(row for term in some for row in term.rows), some)

    def _terms(self, root: Expr) -> list[Term]:
        """`root` as a sum, taking in every part of it that nothing else uses."""
        terms, stack = [], [(ONE, root, True)]
        while stack:
            factor, node, owned = stack.pop()
            if node.key not in self._varying:
                terms.append(Term(factor * node, ()))
                continue
            factor, node, owned = self._unscaled(factor, node, owned)
            if not owned or node.op in CODES or not node.args:
                terms.append(Term(factor, (node,)))
            elif node.op in ("add", "sub"):
                a, b = node.args
                stack.append((factor if node.op == "add" else -factor, b, self._uses[b.key] == 1))
                stack.append((factor, a, self._uses[a.key] == 1))
            else:
                assert node.op in ("mul", "square"), f"the interpreter has no {node.op}"
                factor, a, _ = self._unscaled(factor, node.args[0])
                factor, b, _ = self._unscaled(factor, node.args[-1])
                terms.append(Term(factor, (a, b)))
        return terms

    def _unscaled(self, factor: Expr, node: Expr, owned: bool = False) -> tuple[Expr, Expr, bool]:
        """With the signs and constant factors of `node` moved into `factor`, where they cost nothing."""
        while True:
            if node.op == "neg":
                factor, node = -factor, node.args[0]
            elif node.op == "mul" and (fixed := [a for a in node.args if a.key not in self._varying]):
                factor, node = factor * fixed[0], node.args[node.args[0] is fixed[0]]
            else:
                return factor, node, owned
            owned = owned and self._uses[node.key] == 1

    def _encode(self, instructions: list[Instruction]) -> None:
        last_use = {node.key: i for i, step in enumerate(instructions) for node in step.operands}
        rows: dict[bytes, int] = {}
        free: list[int] = []
        words: list[int] = []
        constants: dict[Expr, int] = {}
        self._rows, places, choices, cost = 0, [], [], 0.0

        def put(constant: Expr) -> None:
            places.append(len(words))
            choices.append(constants.setdefault(constant, len(constants)))
            words.append(0)

        for index, (code, target, operands, terms) in enumerate(instructions):
            keys = dict.fromkeys(node.key for node in operands)
            free += [rows[key] for key in keys if last_use[key] == index]
            if isinstance(target, Expr) and target.key not in rows:
                rows[target.key] = free.pop() if free else self._rows
                self._rows = max(self._rows, rows[target.key] + 1)
            words += [code, rows[target.key] if isinstance(target, Expr) else target]
            cost += _INSTRUCTION_COST + _ROW_COST * len(operands) + _FUNCTION_COST * (code > END)
            if code == SUM:
                kinds = [[term for term in terms if len(term.rows) == count] for count in range(3)]
                words += [len(kinds[1]), len(kinds[2])]
                put(total(term.factor for term in kinds[0]))
                for term in kinds[1] + kinds[2]:
                    put(term.factor)
                    words += [rows[row.key] for row in term.rows]
            elif isinstance(target, Expr) and code == INPUT:
                words += [self._inputs[target.name], 0]
            else:
                words += [rows[operands[0].key], rows[operands[-1].key]]
        self._words = np.array([*words, END], dtype=np.int64).view(np.float64)
        self._places, self._choices = np.array(places, dtype=np.intp), np.array(choices, dtype=np.intp)
        self._constants, self.cost = list(constants), int(cost)
