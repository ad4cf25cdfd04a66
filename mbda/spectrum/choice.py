"""Whether a config is run by projections of several functions, or as a single state."""

from mbda.config.operators import needs_projections
from mbda.config.settings import Settings
from mbda.symmetry.limits import FEW_FERMIONS, MANY_FERMIONS, fits_in_a_list

MOST_UNASKED = 8  # particles, beyond which a linear basis does little for plain observables


def must_project(settings: Settings) -> bool:
    """Return whether a config asks for what only projections give, or has too many images to list."""
    system, mirrors = settings.system, settings.method.mirrors
    counts = _like_fermions(settings)
    if (
        settings.propagate
        or system.dimensions == 1
        or settings.trial.psi != "auto"
        or max(counts, default=0) < 3
    ):
        return needs_projections(settings)
    if mirrors == "auto":
        mirrors = "none" if sum(counts) <= FEW_FERMIONS else "exchange"
    return needs_projections(settings) or not fits_in_a_list(system, mirrors)


def may_project(settings: Settings) -> bool:
    """Return whether projections should be the faster way, and the config prescribes no other."""
    run, system, counts = settings.run, settings.system, _like_fermions(settings)
    if run.projection_time or run.equilibration is not None or settings.propagate:
        return False
    if system.dimensions == 1 and max(counts, default=0) > 2:  # which a single state's walk keeps in order
        return False
    has_many = sum(counts) >= MANY_FERMIONS and max(counts) > 2
    if has_many and settings.method.mirrors != "none":
        return True
    summed = (own.density or own.pair for own in settings.output.histograms or ())
    is_small = system.count <= MOST_UNASKED and settings.method.mirrors == "auto"
    return bool(is_small and (settings.observables or any(summed)))


def _like_fermions(settings: Settings) -> list[int]:
    return [own.count for own in settings.system.particles if own.exchange == "antisymmetric"]
