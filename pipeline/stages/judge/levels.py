"""How an experiment's alpha is shared among its tests. See docs/internals/mathematics.md."""

from stopwise.pipeline.stages.judge.definition import Definition, Measure


def levels(definition: Definition, metric: Measure, addition: int = 0) -> tuple[float, float]:
    """The one-sided alphas, at the closed window, for a claim that an arm is good and for one of harm.

    A share is that of an interval, so each end gets half. Only one end can make a false verdict of each kind,
    which leaves half of alpha unspent. The tests of the k-th `addition` of arms or deciding metrics get
    1 / (k (k + 1)) of that, and these sum to 1.
    """
    if not metric.decides:
        return definition.alpha / 2, definition.alpha / 2
    deciding = definition.deciding
    goals = sum(each.role == "goal" for each in deciding)
    for_arm = definition.alpha / (len(definition.arms) - 1) / max(addition * (addition + 1), 1)
    good = for_arm / goals if metric.role == "goal" else for_arm
    return good / 2, for_arm / (2 * len(deciding)) / 2
