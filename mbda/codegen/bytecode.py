"""Instructions encoded as the bytecode that the interpreter runs."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from mbda.arrays import Array
from mbda.codegen.instructions import Instruction, Instructions
from mbda.codegen.interpreter import CALL, END, SUM, compiled_interpreter
from mbda.codegen.program import Program, constant_words, evaluate_program
from mbda.formula.graph import Expr, total
from mbda.formula.reference import Values
from mbda.model.field import Field

# In the operations of `cost_of`:
_INSTRUCTION_COST, _ROW_COST, _FUNCTION_COST = 2, 1.2, 15
_MINUS_ZERO = -(2**63)  # adding which changes no bit


class Bytecode:
    """Encoded instructions, in which each value holds a scratch row from its making to its last use."""

    def __init__(self, instructions: Sequence[Instruction]) -> None:
        last_use = {value: i for i, step in enumerate(instructions) for value in step.operands}
        rows: dict[Hashable, int] = {}
        free: list[int] = []
        words: list[int] = []
        constants: dict[Expr, int] = {}
        places, choices, cost = [], [], 0.0
        # The first rows hold the operands of a call.
        self._rows = max((len(step.operands) for step in instructions if step.code == CALL), default=0)

        def put(constant: Expr) -> None:
            places.append(len(words))
            choices.append(constants.setdefault(constant, len(constants)))
            words.append(0)

        for index, (code, target, operands, terms, word) in enumerate(instructions):
            free += [rows[v] for v in dict.fromkeys(operands) if last_use[v] == index and v != target]
            if target is not None and target not in rows:
                rows[target] = free.pop() if free else self._rows
                self._rows = max(self._rows, rows[target] + 1)
            words += [code, word if target is None else rows[target]]
            cost += _INSTRUCTION_COST + _ROW_COST * len(operands) + _FUNCTION_COST * (code > END)
            if code == SUM:
                kinds = [[term for term in terms if len(term.rows) == count] for count in range(3)]
                words += [len(kinds[1]), len(kinds[2])]
                if kinds[0]:
                    put(total(term.factor for term in kinds[0]))
                else:
                    words.append(_MINUS_ZERO)
                for term in kinds[1] + kinds[2]:
                    put(term.factor)
                    words += [rows[value] for value in term.rows]
            elif code == CALL:
                words += [len(operands), word, *(rows[value] for value in operands)]
                cost += _FUNCTION_COST
            else:
                words += [rows[operands[0]], rows[operands[-1]]] if operands else [word, 0]
        self._words = np.array([*words, END], dtype=np.int64).view(np.float64)
        self._places, self._choices = np.array(places, dtype=np.intp), np.array(choices, dtype=np.intp)
        self._constants, self.cost = list(constants), int(cost)

    def bind(self, parameters: Values) -> Program:
        """Return the program with these values for its parameters."""
        words = self._words.copy()
        words[self._places] = np.array(constant_words(self._constants, parameters))[self._choices]
        return Program(compiled_interpreter().address, words, self._rows)


class InterpretedGraph(Bytecode):
    """The bytecode for `outputs` as a function of the symbols `inputs`, used like a `CompiledGraph`."""

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[str]) -> None:
        instructions = Instructions(outputs, inputs)
        super().__init__(list(instructions))
        self.size = instructions.nodes


def interpreted(field: Field) -> Callable[[Array], Array]:
    """Return a field as a function of (K, n) points, which is faster than NumPy's once it is made."""
    whole = field.written_out()
    program = InterpretedGraph([whole.expression], field.frame.names).bind(whole.values)
    return lambda points: evaluate_program(program, points, 1)[0]
