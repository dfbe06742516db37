"""What route has found of a key whose values are alike within users, or whatever else an id names."""

import math

import msgspec


class Grouping(msgspec.Struct, array_like=True, frozen=True):
    """As JSON, it is the label of a notice."""

    field: str
    inflation: float  # of the variance of a mean, within one sample: the design effect
    growth: float  # what each further draw adds to that, if the same ids keep coming back

    def stretch(self, n: int) -> float:
        """How many times too narrow an interval from `n` draws is."""
        return math.sqrt(max(self.inflation, 1 + self.growth * n))
