"""The image-vectorised step of one system, in the form that its kernel takes."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from mbda.arrays import Array
from mbda.codegen.bytecode import InterpretedGraph
from mbda.codegen.interpreter import compiled_interpreter
from mbda.codegen.lanes import TILE
from mbda.codegen.program import aligned_zeros
from mbda.codegen.transpose import SQUARE
from mbda.dmc.matrix_tables import Expansion, Sites, distinct, halves_of, indices, padded, products_of_sides
from mbda.formula.calculus import gradient
from mbda.formula.graph import ZERO, Expr
from mbda.formula.reference import Values
from mbda.kernel.matrix import layout
from mbda.model.few_body import kinds_of_terms, typical_terms
from mbda.model.field import Field
from mbda.symmetry.matrix import ImageMatrix, Side
from mbda.vmc.separable import Separable

LEAST_SHARE = 0.03  # ten times less makes a step half as long again, and no quieter


class MatrixWalk:
    """The `rules` for a matrix of images, with Cartesian `potentials` for a fine walk and a coarse one."""

    def __init__(
        self,
        matrix: ImageMatrix,
        potentials: Sequence[Field],
        guide: Separable,
        values: Values,
        centring: Array,
        time_step: float,
        stride: int,
    ) -> None:
        self.matrix, self.potentials, self._frame = matrix, potentials, potentials[0].frame
        self._sites, self._bytecode, self._scratch = Sites(matrix), list[Array](), 0
        fields = [*(own.written_out() for own in potentials), Field(self._frame, guide.exponent, values)]
        terms, of_sides = self._terms(fields)
        minors, firsts = self._minors(guide, values)
        rows, columns = map(self._side, matrix.sides, (0, padded(matrix.shape[0])), of_sides, firsts)
        self.rules = layout.Rules(
            time_step,
            stride,
            np.sqrt(time_step / self._frame.masses),
            centring,
            matrix.rows.signed,
            LEAST_SHARE,
            np.array(matrix.characters),
            rows,
            columns,
            layout.Halves(*halves_of(rows.sites[: rows.images], terms.site_tiles * TILE)),
            terms._replace(bytecode=np.concatenate(self._bytecode)),
            minors,
        )

    def new_work(self, vectors: int) -> layout.Work:
        """Return scratch space for one thread."""
        rules, (rows, columns), d = self.rules, self.matrix.shape, self._frame.dimensions
        terms, rank, largest = rules.terms, len(rules.minors.functions), max(map(len, self.matrix.groups))
        outputs = max(1 + 2 * d, (1 + d) * rules.minors.orbitals[:, 3].max())
        chambers, elements = d * len(self.matrix.groups), layout.MOST_ELEMENTS
        double = {
            "previous": [self._frame.size],
            "places": [terms.sites.size],
            "gradient": [terms.sites.size],
            "logs": [len(terms.entries) + outputs],
            "scratch": [max(2 * d + self._scratch + 1, largest**2 + 2**largest)],
        }
        single = {
            "factors": [3, self._slots],
            "between": [3, terms.between + 1],
            "slopes": [2 * d * len(terms.entries) + 1],
            "marginals": [2, self._slots],
            "minors": [2, self._expansion.size],
            "orbital_slopes": [d * self._expansion.leaves[-1]],
            "along": [3 + 2 * rank, padded(rows) + padded(columns)],
            "across": [3 + 2 * rank, padded(columns)],
            "by_column": [TILE],
            "by_site": [terms.site_tiles * TILE + 1],
            "by_half": [4, len(rules.halves.sites)],
            "by_row": [rank, rows],
            "spares": [2, max(rows, padded(columns) * len(rules.characters))],
            "heights": [padded(columns) // TILE, rows],
        }
        work = layout.Work(
            **{name: aligned_zeros((*shape, TILE)) for name, shape in double.items()},
            **{name: aligned_zeros((*shape, TILE), np.float32) for name, shape in single.items()},
            of_rows=np.zeros((3 + rank, rows), np.float32),
            counts=np.zeros(chambers, np.int64),
            shares=np.zeros((chambers, elements), np.float32),
            reached=np.zeros((chambers, elements, max(rows, self.matrix.columns.count)), np.uint32),
            elements=np.zeros((elements, 2), np.int64),
            points=np.zeros((2 + elements, largest)),
            totals=np.zeros(1 + vectors),
        )
        work.factors[:] = 1.0  # between sites that have no term
        work.reached[:, 0] = np.arange(work.reached.shape[2])
        return work

    def _program(self, outputs: Sequence[Expr], values: Values) -> int:
        """Add the program of some formulas in particles 0 and 1, and return its place."""
        graph = InterpretedGraph(outputs, self._frame.names[: 2 * self._frame.dimensions])
        program, place = graph.bind(values), sum(map(len, self._bytecode))
        self._bytecode.append(program.constants)
        self._scratch = max(self._scratch, program.scratch_rows)
        return place

    def _terms(self, fields: Sequence[Field]) -> tuple[layout.Terms, list[list[Array]]]:
        """Return the table of the terms, and for each side the slots of its own terms on its images."""
        matrix, sites, names = self.matrix, self._sites, self._frame.names[: 2 * self._frame.dimensions]
        in_rows, width = len(matrix.rows.groups), padded(sites.in_rows)
        self._slots = between = width * (len(sites.coordinates) - sites.in_rows)
        programs, kinds, entries = list[list[int]](), list[list[int]](), list[list[int]]()
        of_sides: list[list[Array]] = [[], []]
        typical = (typical_terms(own.expression, self._frame, matrix.groups) for own in fields)
        for (groups, members), fine, coarse, jastrow in zip(
            kinds_of_terms(matrix.groups), *typical, strict=True
        ):
            if fine == coarse == jastrow == ZERO:
                continue
            if groups[0] < in_rows <= groups[-1]:
                pairs = product(*(range(*sites.starts[g : g + 2]) for g in groups))
                own = [[(b - sites.in_rows) * width + a, a, b] for a, b in pairs]
            else:
                ends = np.vstack([np.column_stack([sites.on[m[0]], sites.on[m[-1]]]) for m in members])
                firsts, places = distinct(ends)
                own = np.column_stack([self._slots + np.arange(len(firsts)), ends[firsts]]).tolist()
                of_sides[groups[0] >= in_rows] += list((self._slots + places).reshape(len(members), -1))
                self._slots += len(own)
            each = zip(([fine], [coarse], [jastrow, *gradient(jastrow, names)]), fields, strict=True)
            programs.append([self._program(outputs, field.values) for outputs, field in each])
            kinds.append([len(entries), len(entries) + len(own), len(members)])
            entries += own
        table = layout.Terms(
            compiled_interpreter().address,
            np.zeros(0),
            np.array(programs, np.int32).reshape(-1, 3),
            np.array(kinds, np.int32).reshape(-1, 3),
            np.array(entries, np.int32).reshape(-1, 3),
            sites.coordinates.astype(np.int32),
            width // TILE,
            between,
        )
        return table, of_sides

    def _minors(self, guide: Separable, values: Values) -> tuple[layout.Minors, list[int]]:
        """Return the table of the determinants, and where those of each side begin."""
        matrix, starts, names = self.matrix, self._sites.starts, self._frame.names[: self._frame.dimensions]
        used = [np.unique(guide.products.fillings[:, own]).tolist() for own in matrix.groups]
        self._expansion = expansion = Expansion(matrix.groups, self._sites, used)
        orbitals = []
        for g, own in enumerate(used):
            formulas = (guide.products.orbitals[m] for m in own)
            outputs = [part for orbital in formulas for part in (orbital, *gradient(orbital, names))]
            program = self._program(outputs, values)
            orbitals.append([program, starts[g], starts[g + 1], len(own), expansion.leaves[g]])
        products = products_of_sides(matrix, guide.products.fillings, guide.coefficients)
        sums = [{filling: 1.0} for _, filling in products], list(products.values())
        firsts = [
            expansion.add(side.particles, own, np.arange(count))
            for side, own, count in zip(matrix.sides, sums, matrix.shape, strict=True)
        ]
        functions = np.array([j for j, _ in products], np.int32)
        return expansion.table(np.array(orbitals, np.int32), functions), firsts

    def _side(self, side: Side, first: int, terms: list[Array], minors: int) -> layout.Side:
        d, images, chambers, walls = side.dimensions, self.matrix.shape[first > 0], list[list[int]](), 0
        for group, axis in product(side.groups, range(d)):
            chambers.append([group[0] * d + axis, len(group), walls, 1 if axis else -1])
            walls += len(group) - 1 + side.signed
        sites = self._sites.of(side.particles, images) - self._sites.in_rows * (first > 0)
        return layout.Side(
            images,
            first,
            d * len(self.matrix.rows.groups) * (first > 0),
            np.array(chambers, np.int32).reshape(-1, 4),
            indices(side.moves()),
            indices(np.pad(sites, ((0, -images % SQUARE), (0, 0)))),
            indices(np.reshape(terms, (-1, images)).T),
            minors,
        )
