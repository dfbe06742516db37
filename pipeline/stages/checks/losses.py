"""What one key's result lacks: the events that were lost, and the amounts that were cut off."""

import msgspec

# The label of an entry whose arm is not known. Where nothing is compared, the one arm is "".
NO_ARM = "\0"

_MOST_ARMS = 300


class Lost(msgspec.Struct, array_like=True):
    """An event's weight is how much of an observation it is, such as a tenth of a mean of ten events."""

    events: int = 0
    weight: float = 0.0


class Losses(msgspec.Struct, omit_defaults=True):
    """Only a key that has lost something has one."""

    arms: dict[str, Lost] = {}
    strays: Lost = msgspec.field(default_factory=Lost)  # its share of the events of unknown key
    known: int = 0  # how many of the key's refused and absent values `arms` holds
    cut: dict[str, list[float]] = {}  # by arm: the sum for each place of an observation

    def lose(self, arm: str, weight: float) -> None:
        if arm not in self.arms and len(self.arms) >= _MOST_ARMS:
            arm = NO_ARM
        _add(self.arms.setdefault(arm, Lost()), weight)

    def stray(self, weight: float) -> None:
        _add(self.strays, weight)

    def cut_off(self, arm: str, amounts: list[float]) -> None:
        before = self.cut.get(arm)
        self.cut[arm] = [a + b for a, b in zip(before, amounts, strict=True)] if before else amounts

    def plus(self, arm: str, events: int, weight: float) -> "Losses":
        """A copy, in which an arm has lost that much more."""
        own = self.of(arm)
        more = {arm: Lost(own.events + events, own.weight + weight)}
        return msgspec.structs.replace(self, arms=self.arms | more)

    def of(self, arm: str) -> Lost:
        return self.arms.get(arm) or Lost()


def _add(lost: Lost, weight: float) -> None:
    lost.events += 1
    lost.weight += weight
