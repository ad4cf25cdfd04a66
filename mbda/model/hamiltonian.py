"""The potential of a config."""

import math
from itertools import combinations
from typing import NamedTuple

from mbda.config.settings import Settings
from mbda.errors import InputError
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, Expr, apply, number, symbol, total
from mbda.model.external import compile_potential, identity
from mbda.model.field import Field
from mbda.model.frame import Frame
from mbda.model.interaction import SCREENING_LENGTH, Interaction

_FUNCTION_ADDRESS = "function address"


class Contact(NamedTuple):
    """Two charges that can meet."""

    coupling: float  # q1 q2 / dielectric
    mass: float  # reduced
    separation: list[Expr]
    kept_apart: bool  # by antisymmetry


class Hamiltonian:
    def __init__(self, settings: Settings) -> None:
        self.system = system = settings.system
        self.frame = frame = Frame(system)
        self.interaction = Interaction(system.screening_length)
        self._values = {**settings.parameters, SCREENING_LENGTH: system.screening_length or 0.0}
        self._constants: dict[str, list[float]] = {}
        self.contacts = self._contacts()
        if system.dimensions == 1 and system.interaction == "coulomb" and self.attractions:
            raise InputError(
                "system.particles: bare Coulomb attraction has no ground state in one dimension. Remove the "
                'charges and soften it in system.potential, as in "-1/sqrt(x^2 + 1)".'
            )

        if callable(system.potential):
            address = compile_potential(system.potential, system.count, system.dimensions)
            self._values[_FUNCTION_ADDRESS] = address
            cartesian = [component for i in range(system.count) for component in frame.vector(i)]
            typed = apply("external", symbol(_FUNCTION_ADDRESS), *cartesian)
            self.potential_text: str | None = identity(address, frame.size)
        else:
            typed = frame.formula(system.potential or "0", settings.parameters, "system.potential")
            self.potential_text = system.potential
        self.typed = self.field(typed)  # the part that the user wrote
        self.smooth = typed + self.constant("nuclear repulsion", self._nuclear_repulsion())
        self.exact = self.field(self.smooth + total(map(self.bare, self.contacts)))

    @property
    def attractions(self) -> list[Contact]:
        return [contact for contact in self.contacts if contact.coupling < 0]

    @property
    def coulomb_energy(self) -> float:
        """Twice the binding energy of the tightest Coulomb pair on its own, or 0."""
        coulomb = self.attractions if self.system.interaction == "coulomb" else []
        tightness = 4 if self.system.dimensions == 2 else 1
        return tightness * max((contact.mass * contact.coupling**2 for contact in coulomb), default=0.0)

    def field(self, expression: Expr) -> Field:
        return Field(self.frame, expression, dict(self._values))

    def constant(self, kind: str, value: float) -> Expr:
        """A symbol for a number, so that changing the number does not change the compiled code."""
        if value == 0:
            return ZERO
        known = self._constants.setdefault(kind, [])
        if abs(value) not in known:
            known.append(abs(value))
        name = f"{kind} {known.index(abs(value))}"
        self._values[name] = abs(value)
        return math.copysign(1, value) * symbol(name)

    def _contacts(self) -> list[Contact]:
        frame, contacts = self.frame, []
        for i, particle in enumerate(frame.particles):
            for nucleus in self.system.nuclei:
                place = [self.constant("position", value) for value in nucleus.position]
                separation = [a - b for a, b in zip(frame.vector(i), place, strict=True)]
                contacts.append(Contact(particle.charge * nucleus.charge, particle.mass, separation, False))
        for (i, a), (j, b) in combinations(enumerate(frame.particles), 2):
            apart = i in frame.pairs and j == i + 1 and a.exchange == "antisymmetric"
            contacts.append(
                Contact(a.charge * b.charge, 1 / (1 / a.mass + 1 / b.mass), frame.vector(i, j), apart)
            )
        return [c._replace(coupling=c.coupling / self.system.dielectric) for c in contacts if c.coupling]

    def _nuclear_repulsion(self) -> float:
        energy = total(
            a.charge * b.charge * self.interaction.bare(number(math.dist(a.position, b.position) ** 2))
            for a, b in combinations(self.system.nuclei, 2)
        )
        return float(evaluate([energy], self._values)[0]) / self.system.dielectric

    def bare(self, contact: Contact) -> Expr:
        return self.constant("coupling", contact.coupling) * self.interaction.bare(
            squared(contact.separation)
        )


def squared(vector: list[Expr]) -> Expr:
    return total(component**2 for component in vector)
