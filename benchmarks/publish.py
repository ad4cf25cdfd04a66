"""Where benchmarks find their configs, and how their tables get into the docs."""

import json
import re
import sys
from pathlib import Path

from mbda.config.shipped import ATTACHED
from mbda.config.source import parse_tables, read_tables

ROOT = Path(__file__).parents[1]
CONFIGS, DOCS, SCRATCH = ROOT / "configs", ROOT / "docs", ROOT / "build" / "benchmarks"


def shipped(name):
    """As a dict, with the full path of any file that it names."""
    text = (CONFIGS / f"{name}.toml").read_text(encoding="utf-8")
    return parse_tables(re.sub(ATTACHED, lambda found: json.dumps(str(CONFIGS / found[1])), text), name)


def hand_written(name):
    """The [trial] that an expert would give a shipped system, if there is one."""
    if name == "ortho_helium":
        return shipped("ortho_helium_guided")["trial"]
    return read_tables(ROOT / "benchmarks" / "hand_written.toml").get(name)


def run_sections(*sections):
    """Those that the command line names, or else all."""
    for section in sections:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()


def _line(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def _rewrite(name, change):
    """Replace the lines between <!-- table: name --> and <!-- end -->, on whichever page has them."""
    block = re.compile(rf"(<!-- table: {name} -->\n)(.*?)(<!-- end -->)", re.DOTALL)
    (page,) = (page for page in DOCS.glob("*.md") if block.search(page.read_text()))
    page.write_text(
        block.sub(lambda m: "\n".join([m[1].strip(), *change(m[2].splitlines()), m[3]]), page.read_text())
    )


def publish(name, header, rows):
    publish_lines(name, [_line(header), _line(["---"] * len(header)), *map(_line, rows)])


def publish_lines(name, lines):
    print("\n".join(lines), end="\n\n", flush=True)
    _rewrite(name, lambda _: lines)


def publish_row(name, row):
    """Replace the row with the same first cell, or add it."""

    def change(lines):
        same = [i for i, line in enumerate(lines) if line.startswith(f"| {row[0]} |")] or [len(lines)]
        return [*lines[: same[0]], _line(row), *lines[same[0] + 1 :]]

    _rewrite(name, change)


def save_figure(figure, name):
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=80)
