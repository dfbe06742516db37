"""The `reason` of a scorecard, in words that need no statistics. Views put the verdict before it."""

from collections.abc import Iterable

from stopwise.pipeline.stages.judge.stored import Claim, Standing
from stopwise.pipeline.stages.records import Record

_UNITS = (("day", 86_400, 2), ("hour", 3_600, 2), ("minute", 60, 2), ("second", 1, 0))


def reason(card: Record, standing: Standing) -> str:
    words = _Words(card, standing)
    sentences = {
        "stop": words.stop,
        "untrustworthy": words.untrustworthy,
        "ship": words.ship,
        "early_harm": words.early_harm,
        "flat": words.flat,
        "continue": words.undecided,
    }
    return sentences[standing.verdict]()


class _Words:
    def __init__(self, card: Record, standing: Standing) -> None:
        self._card, self._standing = card, standing
        self._metrics: dict[str, Record] = {each["name"]: each for each in card["metrics"]}

    def stop(self) -> str:
        text = f"{_listed(map(self._harm, self._standing.claims))}."
        if not self._standing.warnings:
            return text
        if self._standing.trustworthy:
            return f"{text} That holds even though {self._cause()}."
        return f"{text} Since that was shown, it has turned out that {self._cause()}."

    def untrustworthy(self) -> str:
        text = f"{_capitalised(self._cause())}."
        if not (decision := self._card["decision"]):
            return text
        when = f"On {decision['time'][:10]}" if decision["time"] else "Earlier"
        return f"{text} {when}, before that was known, the verdict was to {decision['verdict']}."

    def ship(self) -> str:
        goal, *guardrails = self._standing.claims
        metric, text = self._metrics[goal.metric], f"{goal.metric} was shown to be better{self._when()}"
        if metric["finding"] == "better":
            text = f"{goal.metric} is {_change(metric)}"
        if len(guardrails) == 1:
            margin = self._metrics[guardrails[0].metric]["margin"]
            text += f", and {guardrails[0].metric} is {_within(margin)}"
        elif guardrails:
            text += f", and {_listed(each.metric for each in guardrails)} are within their margins"
        return f"{text}."

    def early_harm(self) -> str:
        longest = max(self._standing.claims, key=lambda claim: claim.look)
        after = self._metrics[longest.metric]["early"][longest.look - 1]["after"]
        text = f"In users' first {_length(after)}, {self._harm(longest)}."
        return (
            text if self._card["ended"] else f"{text} That is not final, as users may only be slower to act."
        )

    def flat(self) -> str:
        goals = [each for each in self._metrics.values() if each["role"] == "goal"]
        within = (f"{each['name']} is within {_percent(each['margin'])} of the control" for each in goals)
        return f"{_listed(within)}."

    def undecided(self) -> str:
        card = self._card
        if not (card["arms"][card["arm"]]["n"] or card["arms"][card["arm"]]["open"]):
            others = _listed(f'"{name}"' for name in list(card["not_in_split"])[:3])
            text = "It ended with no users" if card["ended"] else "No users yet"
            return f"{text}. The events name {others}, which the split lacks." if others else f"{text}."
        return f"{self._missing()}."

    def _missing(self) -> str:
        card, yet = self._card, "" if self._card["ended"] else " yet"
        goals = [each for each in self._metrics.values() if each["role"] == "goal"]
        if not card["n"]:
            length = f"the full {_length(card['window'])}" if card["window"] else "long enough"
            return f"No user has{yet} been followed for {length}"
        if claims := self._standing.claims:
            names = _listed(dict.fromkeys(claim.metric for claim in claims))
            flaws = "lost events or values that were cut off"
            return f"The result for {names} is not{yet} clear enough to outweigh {flaws}"
        if not goals:
            return "No harm has been shown, and there is no goal to ship for"
        if not (better := [each for each in goals if each["finding"] == "better"]):
            verb = "is" if len(goals) == 1 else "are"
            return f"{_listed(each['name'] for each in goals)} {verb} not{yet} shown to be better or worse"
        unproven = [
            f"{each['name']} could still be {_beyond(each['margin'])}"
            for each in self._metrics.values()
            if each["role"] == "guardrail" and each["margin"] is not None and each["finding"] == "undecided"
        ]
        return f"{better[0]['name']} is {_change(better[0])}, but {_listed(unproven)}"

    def _harm(self, claim: Claim) -> str:
        metric = self._metrics[claim.metric]
        figures = metric["early"][claim.look - 1] if claim.look else metric
        if figures["finding"] != "worse":
            return f"{claim.metric} was shown to be worse{self._when()}"
        beyond = f", more than the {_percent(abs(claim.limit))} that is allowed" if claim.limit else ""
        return f"{claim.metric} is {_change(figures)}{beyond}"

    def _when(self) -> str:
        return f" on {time[:10]}" if (time := self._card["decided_at"]) else ""

    def _cause(self) -> str:
        card, warnings = self._card, self._standing.warnings
        if "not_independent" in warnings:
            return f"users with the same {card['repeated']} share their arm, so they do not count one by one"
        if "broken_split" in warnings:
            counts, split = card["broken_split"]["counts"], card["broken_split"]["split"]
            shares = {arm: count / sum(counts.values()) for arm, count in counts.items()}
            arm = max(split, key=lambda arm: (round(abs(shares[arm] - split[arm]), 9), arm == card["arm"]))
            found = f"{arm} has {shares[arm]:.1%} of them, and should have {_percent(split[arm])}"
            return f"users are not divided as planned ({found})"
        if "crossed_arms" in warnings:
            crossed = sum(arm["crossed"] for arm in card["arms"].values())
            return f"{crossed:,} users were seen in more than one arm"
        if "many_refused" in warnings:
            names = _listed(warnings["many_refused"])
            for name in warnings["many_refused"]:
                for each in self._metrics[name].get("blanks", {}).values():
                    cause = f"events lack `{each['value']}` more often in {each['arm']}"
                    return f"{cause}, which could change {names}"
            if not self._standing.claims or not card["lost"]:
                return f"too many of the events behind {names} could not be counted"
            lost = "an event" if card["lost"] == 1 else f"{card['lost']:,} events"
            return f"{lost} could not be counted, which could change {names}"
        if "clipping_decides" in warnings:
            names = _listed(warnings["clipping_decides"])
            return f"extreme values of {names} were cut off, by enough to change the result"
        return f"later users contradict the first on {_listed(warnings['contradicted'])}, as in a sorted file"


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _change(figures: Record) -> str:
    way = "higher" if (figures["difference"] or 0) > 0 else "lower"
    return f"{_size(abs(figures['lift']))} {way}" if figures["lift"] else way


def _within(margin: float) -> str:
    return f"no more than {_percent(margin)} worse" if margin else "no worse"


def _beyond(margin: float) -> str:
    return f"over {_percent(margin)} worse" if margin else "worse"


def _size(share: float) -> str:
    """With two digits."""
    return f"{100 * share:,.0f}%" if share >= 0.0995 else _percent(float(f"{share:.2g}"))


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _length(seconds: float) -> str:
    unit, size = next((unit, size) for unit, size, least in _UNITS if seconds >= size * least)
    count = f"{round(seconds / size, 1 if seconds < 10 * size else 0) or seconds:g}"
    return f"{count} {unit}{'' if count == '1' else 's'}"


def _listed(items: Iterable[str]) -> str:
    *most, last = list(items) or [""]
    return f"{', '.join(most)} and {last}" if most else last
