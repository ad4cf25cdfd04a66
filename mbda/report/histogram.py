"""A stored histogram, as users and figures see it."""

from dataclasses import dataclass

from mbda.arrays import Array
from mbda.storage.hdf5 import Record


@dataclass(frozen=True, repr=False)
class Histogram:
    """Densities on a grid of `axes`, integrated over all other coordinates."""

    axes: tuple[str, ...]
    edges: tuple[Array, ...]
    psi: Array  # over the whole space; it integrates to 1 over the domain
    psi_sectors: dict[str, Array]  # on the domain; each integrates to its sector's share
    psi_squared: Array | None  # integrates to 1; measured by forward walking, or for each of several levels
    psi_error: Array | None = None  # one standard error in each bin; None in a file of format 1 or 2
    psi_squared_error: Array | None = None
    dimensions: int | None = (
        None  # of the space in which a density along r is one, rather than along its axis
    )

    @property
    def centres(self) -> tuple[Array, ...]:
        """The middles of the bins, along each axis."""
        return tuple((edges[1:] + edges[:-1]) / 2 for edges in self.edges)

    def __repr__(self) -> str:
        return f"<Histogram over {', '.join(self.axes)} with {self.psi.shape} bins>"


def histograms_of(record: Record) -> dict[str, Histogram]:
    return {
        name: Histogram(
            axes=tree["axes"],
            edges=tuple(tree["edges"][str(i)] for i in range(len(tree["axes"]))),
            psi=tree["psi"],
            psi_sectors=dict(zip(tree["sector_names"], tree["psi_sectors"], strict=True)),
            **{key: tree.get(key) for key in ("psi_squared", "psi_error", "psi_squared_error", "dimensions")},
        )
        for name, tree in record.histograms.items()
    }
