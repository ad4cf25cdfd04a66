"""What a warning consists of."""

from typing import NamedTuple

FATAL = "no_bottom", "singularity"  # the kinds that explain a failure


class Caution(NamedTuple):
    """A reason not to trust a result. It appears under "warnings" in the summary and in the file."""

    kind: str  # docs/errors.md lists them
    finding: str
    remedy: str = ""

    @property
    def text(self) -> str:
        return f"{self.finding} {self.remedy}".rstrip()
