"""Finding, in a formula that is typed out in full, the terms that depend on one coordinate each."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ONE, ZERO, Expr, apply, ordered, rewrite, symbol, total
from mbda.formula.reference import Reference, Values
from mbda.model.coordinate import (
    CONSTANT,
    Coordinate,
    Form,
    Quadratic,
    combined,
    completed_squares,
    is_isotropic,
    line,
    product,
    rounded,
)

S = symbol("the coordinate")  # in which the shape of a term is written

_UNIT: Form = ((CONSTANT, 1.0),)
_SIGNS = {"add": (1.0, 1.0), "sub": (1.0, -1.0), "neg": (-1.0,)}
_LARGEST_FORM = 64  # coordinates; beyond it, squaring a form costs more than the find is worth


class Root(NamedTuple):
    """The square root of a quadratic."""

    of: Quadratic


class Leaf(NamedTuple):
    """A node that is a known function of one coordinate."""

    coordinate: Coordinate
    shape: Expr


Algebra = Form | Quadratic | Root


def split(
    formula: Expr,
    variables: Mapping[str, Form | Root],
    values: Values,
    masses: Array,
    constant: Callable[[float], Expr],
) -> tuple[dict[Coordinate, list[Expr]], Expr]:
    """Return the shapes that are added up in each coordinate, and the rest of the formula."""
    nodes = ordered([formula])
    varying = _varying(nodes, variables)
    fixed = [node for node in nodes if node not in varying]
    known: dict[Expr, Algebra] = {
        node: ((CONSTANT, float(value)),)
        for node, value in zip(fixed, evaluate(fixed, values), strict=True)
        if not isinstance(value, Reference)
    }
    leaves: dict[Expr, Expr] = {}
    depends_on: dict[Expr, Coordinate | None] = {}
    for node in (node for node in nodes if node in varying):
        algebra = variables[node.name] if node.name else _algebra(node.op, [known.get(a) for a in node.args])
        inner = {depends_on[arg] for arg in node.args if arg in varying}
        depends_on[node] = inner.pop() if len(inner) == 1 else None
        if algebra is not None:
            known[node] = algebra
            if depends_on[node] is None and (leaf := _leaf(algebra, masses, constant)):
                depends_on[node], leaves[node] = leaf

    shapes: dict[Coordinate, list[Expr]] = defaultdict(list)
    rest = ZERO
    for summand, factor in _summands(nodes, varying):
        if coordinate := depends_on.get(summand):
            shapes[coordinate].append(factor * rewrite(summand, leaves.get))
        else:
            rest += factor * summand
    return shapes, rest


def summands_of(formula: Expr, variables: Mapping[str, object]) -> list[Expr]:
    """Return the parts of which `formula` is the sum, each with its constant factor."""
    nodes = ordered([formula])
    return [factor * summand for summand, factor in _summands(nodes, _varying(nodes, variables))]


def summed(shapes: list[Expr]) -> Expr:
    """Add up shapes in a canonical order. Behind a wall the others need not be defined."""
    shapes = sorted(shapes, key=lambda shape: shape.key)
    walls = [shape for shape in shapes if has_wall(shape)]
    others = [shape for shape in shapes if shape not in walls]
    return apply("behind", total(walls), total(others)) if walls and others else total(shapes)


def has_wall(expression: Expr) -> bool:
    return any(node.op == "wall" for node in ordered([expression]))


def distance(forms: list[Form]) -> Root:
    """Return the length of a vector of forms, as the root of a quadratic."""
    return Root(_sum([(1.0, product(form, form)) for form in forms]))


def _varying(nodes: list[Expr], variables: Mapping[str, object]) -> set[Expr]:
    varying: set[Expr] = set()
    for node in nodes:
        if node.name in variables or not varying.isdisjoint(node.args):
            varying.add(node)
    return varying


def _summands(nodes: list[Expr], varying: set[Expr]) -> list[tuple[Expr, Expr]]:
    """Return (summand, constant factor) pairs, with such factors multiplied through every bracket."""
    # A constant stays with its one partner: opening up 1 - step(x) would leave two huge terms to cancel.
    sums: set[Expr] = set()
    for node in nodes:
        inner = [arg for arg in node.args if arg in varying]
        linear = node.op in _SIGNS or (node.op == "mul" and len(inner) == 1)
        if linear and (len(inner) == 2 or sums.intersection(inner)):
            sums.add(node)

    factors: dict[Expr, Expr] = defaultdict(lambda: ZERO, {nodes[-1]: ONE})
    summands = []
    for node in reversed(nodes):
        if (factor := factors[node]) == ZERO:
            continue
        if node in sums and node.op in _SIGNS:
            for arg, sign in zip(node.args, _SIGNS[node.op], strict=True):
                factors[arg] += sign * factor
        elif node.op == "mul" and sum(arg in varying for arg in node.args) == 1:
            outer, bracket = sorted(node.args, key=lambda arg: arg in varying)
            factors[bracket] += factor * outer
        else:
            summands.append((node, factor))
    return summands


def _algebra(op: str, args: list[Algebra | None]) -> Algebra | None:
    """Return the result of `op` as a polynomial of degree 2 at most, or the root of one, or else None."""
    first = args[0]
    if isinstance(first, Root):
        return first.of if op == "square" else None
    if op == "sqrt" and isinstance(first, Mapping):
        return Root(first)
    forms = [arg for arg in args if isinstance(arg, tuple) and not isinstance(arg, Root)]
    quadratics = [arg for arg in args if isinstance(arg, Mapping)]
    if len(forms) + len(quadratics) < len(args) or any(len(form) > _LARGEST_FORM for form in forms):
        return None
    if signs := _SIGNS.get(op):
        if not quadratics:
            return combined(zip(signs, forms, strict=True))
        both = [arg if isinstance(arg, Mapping) else product(forms[0], _UNIT) for arg in args]
        return _sum(list(zip(signs, both, strict=True)))
    if op == "square" and forms:
        return product(forms[0], forms[0])
    if op != "mul":
        return None
    for index, form in enumerate(forms):
        if all(k == CONSTANT for k, _ in form):
            factor = form[0][1] if form else 0.0
            return _sum([(factor, quadratics[0])]) if quadratics else combined([(factor, forms[1 - index])])
    return None if quadratics else product(*forms)


def _sum(parts: list[tuple[float, Quadratic]]) -> Quadratic:
    pairs = sorted({pair for _, quadratic in parts for pair in quadratic})
    place = {pair: index for index, pair in enumerate(pairs)}
    form = combined((factor, tuple((place[p], c) for p, c in terms.items())) for factor, terms in parts)
    return {pairs[index]: c for index, c in form}


def _leaf(algebra: Algebra, masses: Array, constant: Callable[[float], Expr]) -> Leaf | None:
    def affine(slope: float, inner: Expr, offset: float) -> Expr:
        slope, offset = rounded(slope), rounded(offset)
        return (slope * inner if abs(slope) == 1 else constant(slope) * inner) + constant(offset)

    def along(form: Form) -> Leaf:
        coordinate, slope, offset = line(form)
        return Leaf(coordinate, affine(slope, S, offset))

    if not isinstance(algebra, Mapping | Root):
        return along(algebra) if algebra and algebra[0][0] != CONSTANT else None
    quadratic = algebra.of if isinstance(algebra, Root) else algebra
    squares = completed_squares(quadratic) if any(j != CONSTANT for _, j in quadratic) else None
    if squares is None or not is_isotropic(squares[0], masses):
        return None
    forms, scale, floor = squares
    inner = Leaf(Coordinate(tuple(forms)), S) if len(forms) > 1 else along(forms[0])
    if not isinstance(algebra, Root):
        return Leaf(inner.coordinate, affine(scale, inner.shape**2, floor))
    if floor or scale < 0:
        return Leaf(inner.coordinate, apply("sqrt", affine(scale, inner.shape**2, floor)))
    return Leaf(inner.coordinate, affine(scale**0.5, S if len(forms) > 1 else apply("abs", inner.shape), 0))
