"""A config as plain tables and the files that it names as text, however they were saved; and overrides."""

import codecs
import os
import re
import stat
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import tomli

from mbda.config.values import Entry
from mbda.errors import InputError
from mbda.formula.parser import TYPOGRAPHY

MAX_FILE_BYTES = 1_000_000

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TEXT_OR_ODD_CHARACTER = re.compile(
    r'""".*?(?:"""|\Z)|\'\'\'.*?(?:\'\'\'|\Z)|"(?:\\.|[^"\\\n])*"?|\'[^\'\n]*\'?|#[^\n]*'
    r"|(?P<curly>[\u201c\u201e][^\u201c\u201d\"\n]*[\u201c\u201d\"]?)|(?P<odd>[^\x00-\x7f])",
    re.DOTALL,
)
_SYNTAX_HINTS = {
    r"=\s*[-+]?\d+,\d+": "This looks like a decimal comma. Write a decimal point, as in 0.02.",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "TOML needs a digit on both sides of the point, as in 0.5 or 2.0.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r'=\s*"[^"]*\\': "A backslash starts an escape. Use forward slashes, or 'single quotes'.",
    r"=\s*([^\W\d]|[-\d.]+\s*[^\W\d_eE]|[-\d.]+\s*[*/^])": 'Text goes in quotes, as in "x^2" or "1 nm".',
}


def read_tables(path: Path) -> dict[str, Any]:
    """Read a TOML file as plain tables, in whichever encoding it was saved."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. `mbda init` lists examples.") from None
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 result, not a config. Try `mbda report {path}`.")
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit for a config, {MAX_FILE_BYTES} bytes.")
    return parse_tables(_decode(data, path), str(path))


class Attachment:
    """The text of a file that an entry names."""

    def __init__(self, entry: Entry, limit: int) -> None:
        self._entry, self.path = entry, entry.folder / os.path.expanduser(entry.value)  # noqa: PTH111
        try:
            if not stat.S_ISREG(self.path.stat().st_mode):
                raise OSError(0, "it is not a regular file")
            with self.path.open("rb") as file:
                data = file.read(limit + 1)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or "no file has such a name"
            entry.fail(f"cannot read {str(self.path)[:300]}: {reason}. Paths are relative to the config.")
        if len(data) > limit:
            self.refuse(0, f"is larger than the limit of {limit:,} bytes.")
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x93NUMPY", b"\x1f\x8b")):
            self.refuse(0, "is not a text file. Save it as plain text, such as CSV.")
        try:
            self.text = _decode(data, self.path)
        except InputError as error:
            entry.fail(str(error))

    def note(self, remark: str) -> None:
        """Say something at once, and again in the summary."""
        self._entry.notes.append(f"{self._entry.key}: {self.path.name} {remark}")
        warnings.warn(self._entry.notes[-1], stacklevel=1)

    def refuse(self, line: int, problem: str) -> NoReturn:
        self._entry.fail(f"{self.path}, line {line}: {problem}" if line else f"{self.path} {problem}")


def parse_tables(text: str, origin: str) -> dict[str, Any]:
    """Parse TOML text. A syntax error names the `origin` and, if possible, gives a hint."""
    text = _TEXT_OR_ODD_CHARACTER.sub(_plain_punctuation, re.sub(r"\r+\n|\r", "\n", text))
    try:
        return tomli.loads(text)
    except tomli.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
        line = "".join(filter(str.isprintable, line[:200]))
        hint = next((hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"{origin} is not valid TOML: {error}\n    {line}\n{hint}".rstrip()) from None
    except (RecursionError, ValueError):
        raise InputError(f"{origin} has a value that is nested too deeply, or a number too long.") from None


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "")
    if not encoding and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} starts like {encoding} but is not. Save it as UTF-8.") from None
        text = _decode_legacy(data, path)
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def _decode_legacy(data: bytes, path: Path) -> str:
    """Decode as Windows-1252. Code pages agree on ASCII, which is all that keys and numbers use."""
    escaped = data.decode("utf-8", errors="surrogateescape")
    for number, line in enumerate(escaped.split("\n"), start=1):
        if re.match("[^#]*[\udc80-\udcff]", line):
            message = f"{path}, line {number}: not UTF-8. Read as Windows-1252, which may garble text."
            warnings.warn(message, UnicodeWarning, stacklevel=1)
            break
    # In East Asian code pages, the second byte of a character may be that of a backslash.
    escaped = re.sub(r"(?<=[^\x00-\x7f])\\", "\ufffd", escaped)
    return re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), escaped)


def _plain_punctuation(match: re.Match[str]) -> str:
    """Undo a word processor's minus signs, spaces and quotes, outside strings and comments."""
    if match["curly"]:
        return re.sub("[\u201c\u201d\u201e]", '"', match[0])
    return match[0].translate(TYPOGRAPHY) if match["odd"] else match[0]


def parse_value(text: str) -> Any:
    """Parse a value typed on the command line: as TOML if it is that, and otherwise as text."""
    try:
        tables = parse_tables(f"value = {text}", "")
    except InputError:
        return text
    return tables["value"] if len(tables) == 1 else text


def overridden(tables: Any, key: str, value: Any) -> Any:
    """Return a copy of `tables` with a new value at a key such as system.nuclei[0].charge."""
    steps = re.findall(r"[^.\[\]\s]+", key)
    if not 0 < len(steps) < 10:
        raise InputError(f"{key[:80]!r} is not a key. Write one such as run.walkers.")

    def replaced(node: Any, depth: int) -> Any:
        if depth == len(steps):
            return value
        step, parent = steps[depth], ".".join(steps[:depth])
        if isinstance(node, Mapping):
            return {**node, step: replaced(node.get(step, {}), depth + 1)}
        if not isinstance(node, list | tuple):
            raise InputError(f"{key}: {parent} is a single value and has no part {step!r}.")
        if step not in map(str, range(len(node))):
            raise InputError(f"{key}: {parent} is a list of {len(node)}. Pick an entry, as in {parent}[0].")
        return [replaced(entry, depth + 1) if str(i) == step else entry for i, entry in enumerate(node)]

    return replaced(tables, 0)
