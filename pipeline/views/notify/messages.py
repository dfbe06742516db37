"""What each kind of receiver is sent. Nothing here does I/O or reads a clock."""

import html
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

from stopwise.pipeline.stages import records
from stopwise.pipeline.stages.records import Record
from stopwise.pipeline.views.terminal.text import ascii_signs, safe, shorten, without_controls
from stopwise.pipeline.views.verdicts.checks import why_lift_differs
from stopwise.pipeline.views.verdicts.experiment import arm_label
from stopwise.pipeline.views.verdicts.rows import metric_rows
from stopwise.pipeline.views.verdicts.scorecard import Scorecard, read_experiment_record
from stopwise.pipeline.views.wording.numbers import UNKNOWN, count
from stopwise.pipeline.views.wording.question import Question, decode_result
from stopwise.pipeline.views.wording.results import headline, label, standing
from stopwise.pipeline.views.wording.warnings import arm_sizes, codes_of, explain, title, withheld_by

# How long an alert fires unless it is renewed. A short lease would say "resolved" whenever we are away.
LEASE = timedelta(hours=1)
_LONGEST_TEXT = 3000
_RECOVERIES = ("cleared", "reset", "input_resumed")


def text(question: Question | None, record: Record) -> str:
    """A decision in a few sentences."""
    if record["type"] == "verdict" and isinstance(
        card := read_experiment_record(records.encode(record)), Scorecard
    ):
        return shorten(safe(ascii_signs(_verdict_text(card))), _LONGEST_TEXT)
    names = [record.get("monitor"), *(f"{field}={value}" for field, value in record.get("key", {}).items())]
    status = title(record["type"])
    sentences = [record.get("reason") or (f"At {record['time']}." if record.get("time") else "")]
    if question and "status" in record and record["type"] != "reset":
        result = decode_result(encoded := records.encode(record))
        if code := withheld_by(question, codes_of(question, result), result.status):
            status, sentences = title(code), [explain(question, code, result, arm_sizes([result]))[0]]
            if record["type"] in ("rejection", "cleared"):
                sentences.append(f"So do not trust this: {headline(question, result, result)}")
        else:
            status = label(question, result.status, result)
            sentences = [headline(question, result, result), standing(question, result)]
            sentences += [f"{note[0].upper()}{note[1:]}." for note in question.notes(encoded)]
    heading = " ".join(filter(None, [f"[{status}]", *names]))
    body = ascii_signs(" ".join(filter(None, sentences)))
    return shorten(safe(f"{heading}: {body}" if body else heading), _LONGEST_TEXT)


def _verdict_text(card: Scorecard) -> str:
    goals = [
        f"{row.name}: {row.arm} against {row.control}, {row.lift} ({row.interval})."
        for row in metric_rows(card)
        if row.role.startswith("goal") and row.interval != UNKNOWN
    ]
    if goals and any(metric.adjusted and metric.role.startswith("goal") for metric in card.metrics):
        goals.append(why_lift_differs(card))
    users = [f"{count(card.n, 'user')} counted."] if card.n else []
    return " ".join([f"[{arm_label(card)}] {card.experiment}, arm {card.arm}: {card.reason}", *goals, *users])


class Messages(ABC):
    """Each call gives the body of a request, or None if there is nothing to send."""

    path = ""  # after the receiver's address

    def __init__(self, questions: Mapping[str, Question]) -> None:
        self._questions = questions

    def _question(self, record: Record) -> Question | None:
        """None if the record's monitor is no longer configured as it was."""
        question = self._questions.get(record.get("monitor") or "")
        return question if question and question.monitor.revision == record.get("revision", 0) else None

    @abstractmethod
    def decided(self, record: Record, now: datetime) -> Any: ...

    def recall(self, record: Record, now: datetime) -> None:
        """Learn of a decision that an earlier process has delivered."""
        return

    def refreshed(self, message: Any, now: datetime) -> Any:
        """For another try."""
        return message

    def renewal(self, now: datetime) -> Any:
        return None


class Webhook(Messages):
    def decided(self, record: Record, now: datetime) -> Any:
        # Slack would read <!channel> in a key as a mention, and *this* as bold.
        words = html.escape(text(self._question(record), record), quote=False)
        return record | {"text": words, "mrkdwn": False}


class Alertmanager(Messages):
    """An incident's alerts fire until it ends. Other decisions have no end, and fire for one lease."""

    path = "/api/v2/alerts"

    def __init__(self, questions: Mapping[str, Question]) -> None:
        super().__init__(questions)
        self._firing: dict[bytes, dict[int, Record]] = {}  # by monitor and key, and by the alarm's number
        self._verdicts: dict[bytes, Record] = {}  # the latest alert of each arm of an experiment

    def decided(self, record: Record, now: datetime) -> Any:
        subject = records.encode([record.get("monitor"), record.get("key")])
        if record["type"] in _RECOVERIES:
            return [_until(alert, now) for alert in self._firing.pop(subject, {}).values()] or None
        alert = {
            "labels": _labels(record),
            "annotations": {"summary": text(self._question(record), record)},
            "startsAt": min(datetime.fromisoformat(record["time"]), now) if record.get("time") else now,
        }
        if record["type"] == "verdict":
            return self._replace_verdict(
                records.encode([record.get("key"), record.get("component")]), alert, now
            )
        if record.get("incident") and (self._question(record) or not record.get("monitor")):
            self._firing.setdefault(subject, {})[record.get("alarms", 0)] = alert
        return [_until(alert, now + LEASE)]

    def _replace_verdict(self, arm: bytes, alert: Record, now: datetime) -> Any:
        """A new verdict ends the alert of the one before. Going on is no cause for an alert."""
        message = [_until(self._verdicts.pop(arm), now)] if arm in self._verdicts else []
        if alert["labels"].get("verdict") != "continue":
            self._verdicts[arm] = alert
            message.append(_until(alert, now + LEASE))
        return message or None

    def recall(self, record: Record, now: datetime) -> None:
        if record.get("incident") or record["type"] in (*_RECOVERIES, "verdict"):
            self.decided(record, now)

    def refreshed(self, message: Any, now: datetime) -> Any:
        """A lease starts when the receiver gets it. Tries are less than a lease apart."""
        return [_until(alert, now + LEASE) if alert["endsAt"] > now else alert for alert in message]

    def renewal(self, now: datetime) -> Any:
        return [_until(alert, now + LEASE) for own in self._firing.values() for alert in own.values()] or None


def _until(alert: Record, end: datetime) -> Record:
    return alert | {"endsAt": end}


def _labels(record: Record) -> dict[str, str]:
    """Alertmanager pages once for each set of labels, so a second alarm in an incident has its own."""
    labels = {"alertname": record.get("monitor") or record["type"], "component": record.get("component")}
    labels |= {"decision": record["type"], "incident": record.get("incident") or record.get("id")}
    labels["alarm"] = record.get("alarms")
    labels |= {"verdict": record["verdict"]} if "verdict" in record else {}
    for field, value in record.get("key", {}).items():
        name = re.sub(r"\W", "_", field, flags=re.ASCII)
        while name in labels or not name[:1].isalpha():
            name = f"key_{name}"
        labels[name] = value
    return {name: without_controls(str(value)) for name, value in labels.items() if value not in (None, "")}
