"""One run from start to end: claim the file, plan or resume, then sample."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mbda.config.settings import Settings
from mbda.engine.control import Control, Progress
from mbda.engine.study import Study
from mbda.engine.team import Team
from mbda.errors import InputError
from mbda.jobs.footprint import check_footprint
from mbda.storage import files, hdf5
from mbda.storage.hdf5 import Record


@contextmanager
def claimed_output(path: Path | None, may_exist: bool, team: Team) -> Iterator[bool]:
    """Hold `path` for this job, and say whether it exists already."""
    with ExitStack() as held:

        def claim() -> bool:
            if path is None:
                return False
            held.enter_context(files.claimed(path))
            if path.exists() and not may_exist:
                raise InputError(
                    f"{path} exists. Use --resume to go on with it, --force to overwrite it, or -o for "
                    "another name."
                )
            return path.exists()

        yield team.on_root(claim)


def run_job(
    settings: Settings, path: Path | None, force: bool, resume: bool, control: Control, team: Team
) -> tuple[Record, int]:
    """The run's record, and the signal that stopped it or 0."""
    if force and resume:
        raise InputError("--force starts afresh and --resume goes on. Choose one.")
    with claimed_output(path, force or resume, team) as exists:
        control.tell(Progress("preparing"))
        study = Study(settings)
        check_footprint(study, team.size)

        # Numba takes half a second to import, which bad input should not have to wait for.
        from mbda.jobs.plan import Plan, check_same_physics, choices_of, make_plan
        from mbda.jobs.simulation import Simulation

        stored = team.on_root(lambda: hdf5.read(path)) if path and resume and exists else None
        if stored:
            if stored.summary["kind"] != "run":
                raise InputError(
                    f"{path} holds a propagator, which cannot be resumed. Choose another -o FILE."
                )
            check_same_physics(study.stored_form(settings), stored.given_config, stored.config)
            plan = Plan(**stored.plan)
            if plan.choices != choices_of(study) | {"run.seed": plan.choices["run.seed"]}:
                study = Study(settings.updated(plan.choices))
        else:
            plan = team.on_root(lambda: make_plan(study, control))

        control.tell(Progress("compiling"))
        simulation = Simulation(study, plan, settings, path, control, team)
        if stored and path:
            simulation.resume(stored, path)
        else:
            team.on_root(control.raise_if_stopped)  # before an earlier result is replaced by an empty one
            simulation.start()
        return simulation.run(), simulation.signal
