"""The commands. Each imports what it needs when it runs, so that `mbda --help` answers at once."""

import gc
import os
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import mbda
from mbda.cli import output
from mbda.errors import InputError, Interrupted, RunError, require_posix
from mbda.version import __version__

_STARTED = time.monotonic()
_PATH = click.Path(path_type=Path, readable=False)
_config = click.argument("config", type=_PATH)
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, in atomic units.")
_units = click.option("--units", metavar="UNIT", help="Show energies in Ha, eV, meV, cm^-1, ...")
_set = click.option(
    "--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Override a key of the config."
)
_potential = click.option(
    "--potential", metavar="FILE.py:NAME", help="Run FILE.py, and add its function of many geometries to V."
)


def _limit_time(context: click.Context, option: click.Parameter, text: str | None) -> None:
    """Apply --time-limit. A bare number is in seconds, and anything else is read as Slurm reads it."""
    if text is None:
        return
    require_posix()
    from mbda.parallel.control import limit_job

    found = re.fullmatch(
        r"(?:(?:(\d{1,4})-)?(\d{1,6}):(?=\d+:))?(?:(\d{1,6}):)?(\d{1,9}(?:\.\d*)?)", text.strip()
    )
    parts = zip(found.groups("0") if found else (), (86400, 3600, 60, 1), strict=False)
    if not (seconds := sum(float(part) * size for part, size in parts)):
        raise InputError(
            f"--time-limit {text[:40]}: write seconds, or a time such as 11:50:00 or 2-00:00:00."
        )
    limit_job(_STARTED + seconds)


def _job_options(destination: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    options = [
        _config,
        click.option("-o", "--output", "destination", type=_PATH, help=destination),
        _set,
        _potential,
        click.option("--threads", type=int, help="Default: every core this job may use."),
        click.option(
            "--time-limit",
            metavar="[[H:]M:]S",
            callback=_limit_time,
            expose_value=False,
            help="Save and exit within this wall-clock time of starting.",
        ),
        _json,
        _units,
        click.option("--force", is_flag=True, help="Overwrite earlier results."),
        click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _overrides(
    assignments: tuple[str, ...], potential: str | None, units: str | None = None
) -> dict[str, Any]:
    from mbda.config.batched import load_surface
    from mbda.config.source import parse_value

    overrides: dict[str, Any] = {"output.units": units} if units else {}
    if potential is not None:
        output.reserve_stdout()
        overrides["system.surface"] = load_surface(potential)
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in --set run.walkers=1000.")
        overrides[key.strip()] = parse_value(value.strip())
    return overrides


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="mbda")
def commands() -> None:
    """Exact few-body energies and wave functions by the many-body diffusion algorithm.

    To begin: mbda init ortho_helium, then mbda run ortho_helium.toml
    """


@commands.command()
@_job_options("The HDF5 file. Default: the config's stem.")
@click.option("--resume", is_flag=True, help="Go on from the output file, if there is one.")
@click.option("--explain", is_flag=True, help="Also print what planning chose, and why.")
def run(as_json: bool, resume: bool, explain: bool, **options: Any) -> None:
    """Find the lowest state of the system in CONFIG."""
    try:
        result = mbda.run(**_job_arguments(**options), resume=resume)
    except (RunError, Interrupted) as ending:
        if ending.result:
            output.show_result(ending.result, as_json, explain=explain)
            if isinstance(ending, RunError):
                raise RunError("the run failed, for the reason in its warnings.") from None
        raise
    output.show_result(result, as_json, explain=explain)


@commands.command()
@_job_options("The HDF5 file. Default: the config's stem.")
def propagate(as_json: bool, **options: Any) -> None:
    """Sample the propagator from a start point for a fixed time."""
    output.show_result(mbda.propagate(**_job_arguments(**options)), as_json)


def _job_arguments(
    config: Path,
    destination: Path | None,
    assignments: tuple[str, ...],
    potential: str | None,
    units: str | None,
    quiet: bool,
    **rest: Any,
) -> dict[str, Any]:
    overrides = _overrides(assignments, potential, units)
    return {"config": config, "output": destination, "overrides": overrides, "progress": not quiet, **rest}


@commands.command()
@_config
@_set
@_potential
@_json
def check(config: Path, assignments: tuple[str, ...], potential: str | None, as_json: bool) -> None:
    """Validate CONFIG, and show what would be run."""
    output.show_outcome(mbda.check(config, overrides=_overrides(assignments, potential)), as_json)


@commands.command()
@click.argument("file", type=_PATH)
@_json
@_units
def report(file: Path, as_json: bool, units: str | None) -> None:
    """Summarise a finished, running or killed run."""
    output.show_result(mbda.load(file), as_json, units)


@commands.command()
@click.argument("file", type=_PATH)
@click.option("-o", "--output", "image", type=_PATH, help="PNG, PDF or SVG. Default: FILE's stem, as PNG.")
@_units
def plot(file: Path, image: Path | None, units: str | None) -> None:
    """Draw the energy trace, sector shares, reblocking and wave function."""
    from mbda.report.figures import save

    figure = mbda.load(file).plot(units)
    image = image or Path(f"{file.stem}.png")
    if image.resolve() == file.resolve():
        raise InputError(f"-o: {image} is the result itself. Choose another name.")
    save(figure, image)
    click.echo(image)


@commands.command()
@click.argument("file", type=_PATH)
@click.option("-o", "--output", "target", type=_PATH, help="XYZ, CSV or NPZ. Default: FILE's stem, as XYZ.")
@click.option("--force", is_flag=True, help="Overwrite a file of that name.")
def export(file: Path, target: Path | None, force: bool) -> None:
    """Write the weighted geometries that output.samples has kept."""
    from mbda.report import samples
    from mbda.storage import hdf5

    record, target = hdf5.read(file), target or Path(f"{file.stem}.xyz")
    if target.exists() and (not force or target.samefile(file)):
        raise InputError(
            f"-o: {target} exists. Choose another name, or use --force if it is an earlier export."
        )
    samples.export(record, target)
    click.echo(target)


_always_resumes = click.option(
    "--resume", is_flag=True, expose_value=False, help="The default: points go on from their files."
)


@commands.command()
@_job_options("The folder for the runs, table and plot. Default: STEM_converge.")
@_always_resumes
@click.option("--time-steps", metavar="DT,DT,...", help="Default: 4, 2 and 1 times the config's time step.")
@click.option("--estimator", metavar="NAME", help="growth, flux or projected. Default: the best of each run.")
def converge(time_steps: str | None, estimator: str | None, as_json: bool, **options: Any) -> None:
    """Extrapolate the energy to zero time step."""
    from mbda.config.values import Entry

    steps = [
        Entry(word, "--time-steps", {}).positive() for word in (time_steps or "").replace(",", " ").split()
    ]
    output.show_outcome(
        mbda.converge(**_job_arguments(**options), time_steps=steps, estimator=estimator), as_json
    )


@commands.command(context_settings={"ignore_unknown_options": True})  # so that a value may be negative
@_job_options("The folder for the runs, table and plot. Default: STEM_scan.")
@_always_resumes
@click.argument("key")
@click.argument("values", nargs=-1, required=True)
def scan(key: str, values: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Run CONFIG once for each of the VALUES of KEY, across the cores."""
    from mbda.config.source import parse_value

    if stray := [word for word in (key, *values) if word.startswith("--")]:
        raise click.NoSuchOption(stray[0])
    outcome = mbda.scan(**_job_arguments(**options), key=key, values=map(parse_value, values))
    output.show_outcome(outcome, as_json)
    if failed := [point for point in outcome.points if point["status"] != "finished"]:
        raise RunError(f"{len(failed)} of {len(values)} points failed.")


@commands.command()
@click.argument("name", required=False)
@click.option("--force", is_flag=True, help="Overwrite a file of that name.")
def init(name: str | None, force: bool) -> None:
    """List the shipped configs, or write NAME.toml here."""
    from mbda.config.shipped import shipped_titles, write_shipped
    from mbda.report.text import table

    if name:
        click.echo("\n".join(map(str, write_shipped(name, force))))
    else:
        click.echo(table(("name", "title"), shipped_titles().items()))


def main() -> None:
    """Run a command, and turn its outcome into a message and an exit status."""
    # The only matrices are tiny, and idle BLAS threads would spin on the cores that the walkers need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # or the collector would sweep the libraries over and over as they load
    warnings.showwarning = lambda message, *_: output.complain(f"Note: {message}")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        sys.exit(commands.main(prog_name="mbda", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (InputError, RunError, MemoryError) as error:
        output.complain(f"Error: {str(error) or 'out of memory. Lower run.walkers.'}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except click.Abort as abort:
        saved = getattr(abort.__cause__, "result", None)
        number = getattr(abort.__cause__, "signal", signal.SIGINT)
        cause = "Stopped at the time limit." if number == getattr(signal, "SIGALRM", None) else "Interrupted."
        output.complain(f"{cause} Go on with --resume." if saved else cause)
        sys.exit(128 + number)
    finally:
        gc.freeze()  # which spares the libraries a last sweep, of a quarter of a second
