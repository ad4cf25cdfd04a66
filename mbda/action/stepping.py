"""The potential in the form that each action steps with."""

from dataclasses import dataclass

import numpy as np

from mbda.action.core import Core, calibrated_core, contact_profile, with_core
from mbda.formula.graph import ONE, Expr, apply, substitute, symbol, total
from mbda.model.field import Field
from mbda.model.frame import length, previous
from mbda.model.hamiltonian import Contact, Hamiltonian, squared


@dataclass(frozen=True)
class Action:
    hamiltonian: Hamiltonian
    name: str
    time_step: float

    def stepped(self) -> Field:
        """The V of a step's weight exp(-dt V). A semiclassical one also uses the previous position."""
        if self.name == "trotter":
            return self.hamiltonian.exact
        if self.name == "semiclassical":
            return self.hamiltonian.field(
                self._line_average(self.hamiltonian.smooth)
                + total(map(self._along_line, self.hamiltonian.contacts))
            )
        return self.hamiltonian.field(
            self.hamiltonian.smooth
            + total(self._calibrated(contact) for contact in self.hamiltonian.contacts)
        )

    def mending(self) -> Expr:
        """A factor that turns the sampled state into the true one where two Coulomb charges meet.

        Without it, a trial function that lacks a cusp would give the projected energy a bias of order dt^1.5.
        """
        factor = ONE
        for contact in (
            self.hamiltonian.contacts
            if (self.name, self.hamiltonian.system.interaction) == ("auto", "coulomb")
            else ()
        ):
            if core := self._core(contact):
                profile = contact_profile(
                    squared(contact.separation), self.hamiltonian.constant("core", core.radius)
                )
                factor *= 1 + self.hamiltonian.constant("mending", core.mending) * profile
        return factor

    def _core(self, contact: Contact) -> Core | None:
        dimensions = self.hamiltonian.system.dimensions
        impenetrable = dimensions == 1 and self.hamiltonian.system.interaction == "coulomb"
        if contact.kept_apart or impenetrable:
            return None
        return calibrated_core(
            self.hamiltonian.interaction, contact.coupling, contact.mass, dimensions, self.time_step
        )

    def _calibrated(self, contact: Contact) -> Expr:
        if (core := self._core(contact)) is None:
            return self.hamiltonian.bare(contact)
        radius = self.hamiltonian.constant("core", core.radius)
        shape = with_core(
            self.hamiltonian.interaction, squared(contact.separation), radius, contact.coupling < 0
        )
        return self.hamiltonian.constant("coupling", contact.coupling) * shape

    def _between(self, expression: Expr, fraction: float) -> Expr:
        """`expression` at a fraction of the way from the previous position to the present one."""
        names = self.hamiltonian.frame.names
        return substitute(
            expression, {q: (1 - fraction) * symbol(previous(q)) + fraction * symbol(q) for q in names}
        )

    def _line_average(self, expression: Expr) -> Expr:
        nodes, weights = np.polynomial.legendre.leggauss(4)
        return total(
            float(w) / 2 * self._between(expression, (x + 1) / 2) for x, w in zip(nodes, weights, strict=True)
        )

    def _along_line(self, contact: Contact) -> Expr:
        if self.hamiltonian.system.interaction != "coulomb":
            return self._line_average(self.hamiltonian.bare(contact))
        after, before = contact.separation, [self._between(component, 0) for component in contact.separation]
        ends = length(after) + length(before)
        # The two tiny terms keep a step of length zero, or one through the very centre, finite.
        step = length([*(a - b for a, b in zip(after, before, strict=True)), 1e-7 * ends])
        average = apply("log", (ends + step) / apply("max", ends - step, 1e-15 * ends)) / step
        return self.hamiltonian.constant("coupling", contact.coupling) * average
