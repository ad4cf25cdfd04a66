"""The example configs that come with the package."""

from pathlib import Path

from mbda.config.source import read_tables
from mbda.errors import InputError, suggestion


def shipped_paths() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel has them inside the package, and a checkout beside it.
    folder = next(folder for folder in (package / "configs", package.parent / "configs") if folder.is_dir())
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def shipped_titles() -> dict[str, str]:
    return {name: read_tables(path)["title"] for name, path in shipped_paths().items()}


def write_shipped(name: str, force: bool) -> Path:
    paths, name = shipped_paths(), name.removesuffix(".toml")
    if name not in paths:
        raise InputError(f"There is no shipped config {name!r}. {suggestion(name, paths)}")
    target = Path(paths[name].name)
    text = paths[name].read_bytes()
    try:
        with target.open("wb" if force else "xb") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{target} exists. Use --force to overwrite it.") from None
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
    return target
