"""The sides of the domain, which is a box of one to three axes."""

from enum import IntEnum


class Side(IntEnum):
    """A side, named as in a problem file. The low side of each axis comes before the high one.

    The values index lists that have an entry for each side. Stored iteration states list their
    sides in this order too, so it is part of the file format.
    """

    LEFT = 0
    RIGHT = 1
    BOTTOM = 2
    TOP = 3
    BACK = 4
    FRONT = 5

    @classmethod
    def of(cls, axis: int, is_high: bool) -> "Side":
        """The side at the low or the high end of an axis."""
        return cls(2 * axis + int(is_high))

    @classmethod
    def named(cls, key: str) -> "Side":
        """The side that has this key in the table [boundary]."""
        return cls[key.upper()]

    @property
    def key(self) -> str:
        """Its key in the table [boundary], such as "left"."""
        return self.name.lower()

    @property
    def axis(self) -> int:
        """The axis that it lies across: 0 for x, 1 for y and 2 for z."""
        return self // 2

    @property
    def is_high(self) -> bool:
        """Whether it lies at the upper end of its axis."""
        return self % 2 == 1

    @property
    def outward_sign(self) -> int:
        """The outward normal's component along the side's axis: 1 or -1."""
        return 1 if self.is_high else -1

    @property
    def opposite(self) -> "Side":
        """The side at the other end of the same axis."""
        return Side.of(self.axis, not self.is_high)


def sides_of(dimension: int) -> tuple[Side, ...]:
    """The sides that a domain with so many axes has, in order."""
    return tuple(side for side in Side if side.axis < dimension)
