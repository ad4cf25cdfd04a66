"""The functions that a search has settled on, in the form in which they are walked and stored."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.graph import Expr
from mbda.formula.reference import Values
from mbda.formula.spline import Spline
from mbda.formula.stored import from_table, tabulated
from mbda.model.field import Field
from mbda.properties.perturbation import Perturbation
from mbda.spectrum.basis import Functions
from mbda.spectrum.response import Responses
from mbda.spectrum.ritz import Levels
from mbda.spectrum.sampling import Jumps
from mbda.spectrum.species import Species
from mbda.vmc.separable import Separable

_STATISTICS = Levels._fields[1:]


class TrialLevels(NamedTuple):
    """The functions of one species. The lowest few are `wanted`, and so many are `bound`."""

    species: Species
    levels: Levels
    wanted: int
    bound: int
    guide: Expr  # positive. Its square is about the sum of the functions' squares, with these
    weights: Array
    start: Array  # (K, n) points that follow its square
    jumps: Jumps
    hidden_variance: float
    responses: Responses
    separable: Separable | None = None  # for the image-vectorised step. The guide is then made of these.

    def stored(self) -> dict[str, Any]:
        """Return them as a tree of arrays."""
        spins, momentum, signs = self.species
        values = self.levels.functions.basis.values
        return {
            "species": {"spins": np.array(spins), "momentum": momentum, "signs": np.reshape(signs, (-1, 2))},
            "functions": self.levels.functions.stored(),
            "statistics": {name: getattr(self.levels, name) for name in _STATISTICS},
            "splines": {name: own.numbers for name, own in values.items() if isinstance(own, Spline)},
            "guide": tabulated([self.guide], values),
            "responses": self.responses.stored(),
            "separable": self.separable and self.separable.stored(values),
            "jumps": self.jumps._asdict(),
            **{
                name: getattr(self, name)
                for name in ("wanted", "bound", "weights", "start", "hidden_variance")
            },
        }

    @classmethod
    def restored(
        cls, tree: Mapping[str, Any], potential: Field, perturbations: Sequence[Perturbation]
    ) -> "TrialLevels":
        """Rebuild them from the tree that `stored` gave."""
        splines: Values = {name: Spline(np.array(numbers)) for name, numbers in tree["splines"].items()}
        functions, species = Functions.restored(tree["functions"], potential, splines), tree["species"]
        signs = tuple((int(axes), int(sign)) for axes, sign in species["signs"])
        return cls(
            Species(tuple(species["spins"].tolist()), int(species["momentum"]), signs),
            Levels(functions, *(tree["statistics"][name] for name in _STATISTICS)),
            int(tree["wanted"]),
            int(tree["bound"]),
            from_table(tree["guide"], potential.frame.names)[0][0],
            tree["weights"],
            tree["start"],
            Jumps(bool(tree["jumps"]["dilates"]), tree["jumps"].get("sites")),
            float(tree["hidden_variance"]),
            Responses.restored(tree["responses"], functions, perturbations),
            Separable.restored(tree["separable"], potential.frame) if tree.get("separable") else None,
        )
