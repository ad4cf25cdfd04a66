"""The expected ways in which there turns out to be no automatic trial function. Anything else is a bug."""


class NoTrialFunction(Exception):
    """None can be had, or none is worth having. The message is the reason, as the user will read it."""


class VanishingTrial(NoTrialFunction):
    """The trial function is zero or undefined at nearly every point."""

    def __init__(self) -> None:
        super().__init__("the one that was tried vanished or overflowed")
