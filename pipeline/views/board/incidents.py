"""A key's alarms and recoveries, paired up as incidents."""

from dataclasses import dataclass

from stopwise.pipeline.views.wording.question import Result


@dataclass(slots=True)
class Incident:
    alarm: Result  # or the latest update, if the alarm's own record is not at hand
    worst: Result  # a much worse level raises another alarm
    end: Result | None = None
    firing: bool = False


def paired(decisions: list[Result], latest: Result, expired: bool) -> list[Incident]:
    """Oldest first. One that is not firing has no `end` if its key expired, or its end is yet to be read."""
    found: list[Incident] = []
    firing = latest.status == "rejected" and not expired
    for result in [*decisions, *[latest] * firing]:
        last = found[-1] if found else None
        ongoing = last if last and not last.end and last.alarm.incident == result.incident else None
        if result.type == "cleared" and ongoing:
            ongoing.end = result
        elif result.type == "rejection" and ongoing:
            ongoing.worst = result
        elif result.status == "rejected" and not ongoing:
            found.append(Incident(result, result))
    if firing:
        found[-1].firing = True
    return found
