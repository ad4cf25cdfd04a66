"""What a formula's parameters can stand for: numbers, and objects such as tables and functions."""

from collections.abc import Mapping
from typing import TypeAlias


class Reference:
    """An object that a formula names. NumPy is handed the object itself, and compiled code its `address`.

    The address is good for as long as the object lives, which the values that name it ensure.
    """

    address: int


Value: TypeAlias = float | Reference
Values: TypeAlias = Mapping[str, Value]
