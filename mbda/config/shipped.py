"""The example configs that come with the package."""

import os
import re
from pathlib import Path

from mbda.config.source import read_tables
from mbda.errors import InputError, suggestion

ATTACHED = r'"(\w+\.(?:xyz|csv))"'


def shipped_paths() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel has them inside the package, and a checkout beside it.
    folder = next(folder for folder in (package / "configs", package.parent / "configs") if folder.is_dir())
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def shipped_titles() -> dict[str, str]:
    return {name: read_tables(path)["title"] for name, path in shipped_paths().items()}


def write_shipped(name: str, force: bool) -> list[Path]:
    """Copy a shipped config, and the files that it names, into the working folder. Return their paths."""
    paths, name = shipped_paths(), name.removesuffix(".toml")
    if name not in paths:
        raise InputError(f"There is no shipped config {name!r}. {suggestion(name, paths)}")
    config = paths[name]
    named = re.findall(ATTACHED, config.read_text(encoding="utf-8"))
    contents = {Path(own): config.with_name(own).read_bytes() for own in (config.name, *named)}
    try:
        for target, data in contents.items():
            is_shared = target.name in named and target.is_file() and target.read_bytes() == data
            if os.path.lexists(target) and not (force or is_shared):
                raise InputError(f"{target} exists. Use --force to overwrite it.")
        for target, data in contents.items():
            target.write_bytes(data)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
    return list(contents)
