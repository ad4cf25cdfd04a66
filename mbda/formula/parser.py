"""The parser from text to an expression graph. Only names given here or by the caller mean anything."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import NamedTuple, NoReturn

from mbda.errors import InputError, suggestion
from mbda.formula.angles import angle, atan2, dihedral, distance
from mbda.formula.graph import Expr, apply, number, ordered, substitute, symbol, symbols_in

MAX_LENGTH = 10_000
MAX_NESTING = 60
MAX_NODES = 50_000  # with the user's functions written out

# What a PDF or a word processor puts in place of plain characters, one for one so that positions hold.
TYPOGRAPHY = str.maketrans(
    "\u2212\u2010\u2011\u2012\u2013\u2014\u00d7\u00b7\u22c5\u2217\u00a0\u2009\u202f", "------****   "
)


def _cosh(x: Expr) -> Expr:
    return (apply("exp", x) + apply("exp", -x)) / 2


def _asin(x: Expr) -> Expr:
    return 2 * apply("atan", x / (1 + (1 - x**2) ** 0.5))


def _direct(op: str) -> Callable[[Expr], Expr]:
    return lambda x: apply(op, x)


_OF_ONE: dict[str, Callable[[Expr], Expr]] = {
    **{op: _direct(op) for op in ("sqrt", "exp", "log", "sin", "cos", "tanh", "atan", "erf", "erfc")},
    "abs": _direct("abs"),
    "sign": _direct("sign"),
    "wall": _direct("wall"),
    "ln": _direct("log"),
    "log10": lambda x: apply("log", x) / math.log(10),
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "asin": _asin,
    "acos": lambda x: math.pi / 2 - _asin(x),
    "cosh": _cosh,
    "sinh": lambda x: apply("tanh", x) * _cosh(x),
    "sech": lambda x: 1 / _cosh(x),
    "step": lambda x: (1 + apply("sign", x)) / 2,
}
_OF_TWO: dict[str, Callable[[Expr, Expr], Expr]] = {
    "pow": Expr.__pow__,
    "atan2": atan2,
    "keldysh": lambda r, r0: apply("keldysh", r / r0) / r0,
}
# With how many particles or sites each takes, which is one more than the dimensions that it needs.
_OF_PARTICLES: dict[str, tuple[Callable[..., Expr], int]] = {
    "distance": (distance, 2),
    "angle": (angle, 3),
    "dihedral": (dihedral, 4),
}
PARTICLE = "particle "  # and its number: the symbol for its position, in a site
FUNCTIONS = (*_OF_ONE, *_OF_TWO, *_OF_PARTICLES, "min", "max")

NAME = r"[^\W\d][^\W\u00b2\u00b3\u00b9\u2070-\u2079]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})|(?P<mark>\*\*|\S)"
)


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class Definition(NamedTuple):
    """A function of the user's own or, with no arguments, a site."""

    arguments: tuple[str, ...]
    body: Expr


Definitions = Mapping[str, Definition]


def define(
    text: str, arguments: Sequence[str], names: Collection[str], key: str, functions: Definitions
) -> Definition:
    """Parse a user's function. Its arguments get private names, so that they capture no parameter."""
    private = {name: f"argument {index}" for index, name in enumerate(arguments)}
    return Definition(
        tuple(private.values()), _Parser(text, [*arguments, *names], key, functions, private).formula()
    )


def parse(text: str, names: Collection[str], key: str, functions: Definitions | None = None) -> Expr:
    """Return the graph of `text`, in which `names` may appear as symbols. Errors name the config `key`."""
    return _Parser(text, names, key, functions or {}, {}).formula()


class _Parser:
    """A recursive-descent parser of sums of products of signed powers, with ^ binding to the right."""

    def __init__(
        self, text: str, names: Collection[str], key: str, functions: Definitions, aliases: Mapping[str, str]
    ) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"{key}: the formula has {len(text)} characters; the limit is {MAX_LENGTH}.")
        text = text.translate(TYPOGRAPHY)
        self.text, self.names, self.key, self.functions = text, names, key, functions
        self.aliases, self.written_out = aliases, 0
        self.tokens = [_Token(str(m.lastgroup), m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.index = self.depth = 0

    def formula(self) -> Expr:
        result = self.sum()
        self.close("")
        return result

    def sum(self) -> Expr:
        result = self.product()
        while operator := self.take("+", "-"):
            term = self.product()
            result = self.finite(result + term if operator.text == "+" else result - term, operator)
        return result

    def product(self) -> Expr:
        result = self.signed()
        while operator := self.take("*", "/"):
            factor = self.signed()
            if operator.text == "/":
                factor = self.finite(1 / factor, operator)
            result = self.finite(result * factor, operator)
        return result

    def signed(self) -> Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(self.tokens[self.index], f"the formula is nested more than {MAX_NESTING} deep.")
        if sign := self.take("+", "-"):
            result = self.signed() if sign.text == "+" else -self.signed()
        else:
            result = self.atom()
            if operator := self.take("^", "**"):
                result = self.finite(result ** self.signed(), operator)
        self.depth -= 1
        return result

    def atom(self) -> Expr:
        token = self.tokens[self.index]
        if token.kind == "end":
            self.fail(token, "the formula ends where a number, a name or '(' should follow.")
        self.index += 1
        if token.kind == "number":
            return self.finite(number(float(token.text)), token)
        if token.kind == "name":
            return self.named(token)
        if token.text != "(":
            self.fail(token, f"found {token.text!r} where a number, a name or '(' should be.")
        result = self.sum()
        self.close(")")
        return result

    def named(self, token: _Token) -> Expr:
        if token.text in self.names:
            return symbol(self.aliases.get(token.text, token.text))
        if token.text in ("pi", "\u03c0"):
            return number(math.pi)
        if token.text not in (*FUNCTIONS, *self.functions):
            hint = suggestion(token.text, [*self.names, *self.functions, "pi", *FUNCTIONS])
            self.fail(token, f"unknown name {token.text[:40]!r}. {hint} Constants go in [parameters].")
        if self.is_a_site(token):
            self.fail(token, f"{token.text} is a site. Use it in distance, angle or dihedral.")
        if not self.take("("):
            self.fail(token, f"{token.text} is a function: write {token.text}(...).")
        if token.text in self.functions:
            return self.call(token, self.functions[token.text])
        if token.text in _OF_PARTICLES:
            return self.of_particles(token)
        args = [self.sum()]
        while token.text not in _OF_ONE and self.take(","):
            args.append(self.sum())
        self.close(")")
        if token.text in _OF_ONE:
            return self.finite(_OF_ONE[token.text](args[0]), token)
        if len(args) < 2 or (token.text in _OF_TWO and len(args) > 2):
            self.fail(token, f"{token.text} takes two arguments, not {len(args)}.")
        combine = _OF_TWO.get(token.text, lambda a, b: apply(token.text, a, b))
        return self.finite(reduce(combine, args), token)

    def is_a_site(self, token: _Token) -> bool:
        return token.text in self.functions and not self.functions[token.text].arguments

    def point(self) -> Expr | None:
        """Read a site or the number of a particle, as a sum of particles' positions."""
        if self.is_a_site(token := self.tokens[self.index]):
            self.index += 1
            return self.functions[token.text].body
        own = self.sum()
        return symbol(f"{PARTICLE}{own.value:g}") if own.op == "number" else None

    def of_particles(self, token: _Token) -> Expr:
        (function, count), read = _OF_PARTICLES[token.text], [self.point()]
        while self.take(","):
            read.append(self.point())
        self.close(")")
        points = [own for own in dict.fromkeys(read) if own is not None]
        if not len(points) == len(read) == count:
            example = f"{token.text}({', '.join(map(str, range(1, count + 1)))})"
            self.fail(token, f"give the numbers of {count} different particles, as in {example}, or sites.")
        axes = [axis for axis in "xyz" if f"{axis}1" in self.names]
        if not axes:
            self.fail(token, f"{token.text} needs all the coordinates. Use it in system.potential itself.")
        if len(axes) < count - 1:
            self.fail(token, f"{token.text} needs {count - 1} dimensions.")
        names = sorted(name for own in points for name in symbols_in(own) if name.startswith(PARTICLE))
        numbers = {name: name.removeprefix(PARTICLE) for name in names}
        for own in numbers.values():
            if f"x{own}" not in self.names:
                self.fail(token, f"there is no particle {own}. They are numbered from 1.")
        if function is distance and all(own.name for own in points):
            both = sorted(numbers.values(), key=int)
            return symbol("r" + ("" if int(both[1]) < 10 else "_").join(both))
        along = [{name: symbol(axis + own) for name, own in numbers.items()} for axis in axes]
        return function(*([substitute(own, meanings) for meanings in along] for own in points))

    def call(self, token: _Token, function: Definition) -> Expr:
        args = [self.sum()]
        while self.take(","):
            args.append(self.sum())
        self.close(")")
        if len(args) != (wanted := len(function.arguments)):
            self.fail(token, f"{token.text} takes {wanted} argument{'s' * (wanted > 1)}, not {len(args)}.")
        self.written_out += len(ordered([function.body]))
        if self.written_out > MAX_NODES:
            self.fail(
                token, f"with its functions written out, it passes the limit of {MAX_NODES} operations."
            )
        return self.finite(substitute(function.body, dict(zip(function.arguments, args, strict=True))), token)

    def take(self, *marks: str) -> _Token | None:
        token = self.tokens[self.index]
        if token.text not in marks:
            return None
        self.index += 1
        return token

    def close(self, mark: str) -> None:
        if self.take(mark):
            return
        before, token = self.tokens[self.index - 1], self.tokens[self.index]
        if token.kind == "end":
            self.fail(token, "a ')' is missing.")
        if token.text == "," and before.kind == self.tokens[self.index + 1].kind == "number":
            self.fail(token, "a decimal comma. Write a decimal point, as in 0.5.")
        if token.text[0] in "\u00b2\u00b3\u00b9\u2074\u2075\u2076":
            self.fail(token, "a superscript. Write powers with ^, as in x^2.")
        if token.kind != "mark" or token.text == "(":
            self.fail(token, f"an operator is missing. Write {before.text[:20]}*{token.text[:20]}.")
        self.fail(token, f"unexpected {token.text!r}.")

    def finite(self, result: Expr, token: _Token) -> Expr:
        if result.op == "number" and not math.isfinite(result.value):
            self.fail(token, "this constant is undefined, or beyond the limit of 1.8e308.")
        return result

    def fail(self, token: _Token, problem: str) -> NoReturn:
        start = max(0, token.position - 50)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[start : token.position + 25])
        pointer = " " * (token.position - start) + "^"
        raise InputError(
            f"{self.key}, position {token.position + 1}: {problem}\n    {excerpt}\n    {pointer}"
        )
