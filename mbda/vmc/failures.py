"""The expected ways in which there turns out to be no automatic trial function. Anything else is a bug."""


class NoTrialFunction(Exception):
    """No trial function can be had, or is worth having. The message is the reason, as the user reads it."""


class OutOfTime(Exception):
    """The set-up has no more time for a function that would only have been richer."""


class VanishingTrial(NoTrialFunction):
    """The trial function is zero or undefined at nearly every point."""

    def __init__(self) -> None:
        super().__init__("the one that was tried vanished or overflowed")
