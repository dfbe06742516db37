"""Text with no type of its own, such as a CSV cell or a header, typed by what the monitors do with it."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from stopwise.operators.core import Label, as_text
from stopwise.pipeline.columns.strings import ABSENT_WORDS
from stopwise.pipeline.config.expression import ORDERINGS, Node
from stopwise.pipeline.config.fields import Condition, path_of
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.portfolio import Experiments

_BOOLEANS = {"true": True, "false": False}
_RESPELT = {"": None} | {word: word for word in _BOOLEANS}
_YES = ("yes", "y", "t", "on", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro")
_NO = ("no", "n", "f", "off", "falsch", "faux", "falso", "onwaar")
_LONG_INTEGER = re.compile(r"-?[0-9]{16,99}")  # more digits than a float holds
_ON_NUMBERS = {
    *("+", "*", "/", "%", "negative", "abs", "floor", "ceil", "ln", "sqrt", "round", "integer", "double"),
    *("and", "or", "not", "is_true", "case"),
}
ANSWERS = _BOOLEANS | dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '\u2019\xa0\u202f]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
# The minus sign, and the full-width forms that East Asian keyboards type.
_AS_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in b"0123456789+-.,"}
_NOT_DIGITS = {mark: str.maketrans(mark, ".", f"{other} '\u2019\xa0\u202f") for mark, other in (".,", ",.")}


def parse_number(text: str, decimal: str) -> float | None:
    """A number as people write it, with `decimal` as its decimal mark."""
    text = text if text.isascii() else text.translate(_AS_ASCII)
    return float(text.translate(_NOT_DIGITS[decimal])) if _NUMBER[decimal].fullmatch(text) else None


@dataclass
class Use:
    """What the monitors do with one field."""

    number: bool = False
    vector: bool = False
    nullable: bool = False  # tested for presence, so that a word such as NULL is no value
    constants: list[Any] = field(default_factory=list)  # all that it is compared with, arms included
    equalities: list[Condition] = field(default_factory=list)

    def include(self, other: "Use") -> None:
        self.number |= other.number
        self.vector |= other.vector
        self.nullable |= other.nullable
        self.constants += [constant for constant in other.constants if constant not in self.constants]

    def compare(self, test: Condition) -> None:
        if test.on_presence:
            self.nullable = True
        elif not test.on_times:
            self.constants += test.constants
            if test.operator in ORDERINGS:
                self.number = True
            else:
                self.equalities.append(test)

    def read(self, cell: str, decimal: str = ".") -> Any:
        """The value that JSON would hold. What does not fit stays text, for route to refuse."""
        text = cell.strip()
        word = text.lower()
        if self.nullable and word in ABSENT_WORDS:
            return None
        if self.vector:
            try:
                return msgspec.json.decode(text) if text else None
            except (msgspec.DecodeError, ValueError, RecursionError):
                return text
        if self.number:
            number = parse_number(text, decimal)
            if number is None:
                return None if word in ABSENT_WORDS else ANSWERS.get(word, text)
            if abs(number) >= 2**53:
                return int(text) if _LONG_INTEGER.fullmatch(text) else number
            return int(number) if number.is_integer() else number
        return self._match(text, decimal) if self.constants else _BOOLEANS.get(word, text or None)

    @property
    def names_only(self) -> bool:
        return not (self.vector or self.number or self.nullable) and all(map(_is_name, self.constants))

    def texts(self, cells: list[str], decimal: str) -> list[str | None]:
        """What `read` gives, as text. A column of mere names takes no Python step for each cell."""
        if not self.names_only:
            return [as_text(self.read(cell, decimal)) for cell in cells]
        names = list(map(str.strip, cells))
        return list(map(_RESPELT.get, map(str.lower, names), names))

    def _match(self, text: str, decimal: str) -> Any:
        """Another spelling of a constant becomes that constant, but 007 and long ids are not numbers."""
        if text in map(as_text, self.constants):
            return text
        answer = (ANSWERS | {"1": True, "0": False}).get(text.lower())
        number = None if re.match(r"0\d|\d{16}", text) else parse_number(text, decimal)
        for meant in (answer, number):
            if meant is not None and as_text(meant) in map(as_text, self.constants):
                return meant
        if answer is not None and any(isinstance(constant, bool) for constant in self.constants):
            return answer
        return _BOOLEANS.get(text.lower(), text or None)


def _is_name(constant: Any) -> bool:
    """Whether a cell can spell it in only one way."""
    return (
        isinstance(constant, str)
        and bool(re.search(r"[^\W\deE]", constant))
        and constant.lower() not in ANSWERS
    )


def uses(config: Config) -> dict[str, Use]:
    """The use of each of the events' own fields, also through computed ones."""
    named = named_uses(config)
    own = {path: Use() if path in config.fields.definitions else named[path] for path in config.paths}

    def visit(node: Node, use: Use) -> None:
        if node.op in ("field", "computed"):
            target = (own if node.op == "field" else named)[node.value]
            target.include(use)
            target.equalities += [replace(test, path=node.value) for test in use.equalities]
        for arg in node.args:
            visit(arg, _use_of(arg, node, use))

    used = config.fields.used_by(path for paths in config.named for path in paths)
    for name, definition in reversed(used.definitions.items()):
        visit(definition.node, replace(named[name], equalities=[]))
    return own


def named_uses(config: Config) -> defaultdict[str, Use]:
    """The use of each field that the configuration names outside [fields]."""
    found: defaultdict[str, Use] = defaultdict(Use)
    for source in config.sources:
        for test in source.filters:
            found[test.path].compare(test)
        for each in source.fields.values():
            if isinstance(each.value, Condition):
                found[each.value.path].compare(each.value)
            elif each.value:
                found[each.value].number |= each.take != "count"
                found[each.value].nullable |= each.take == "count"
    for monitor in config.monitors:
        own: defaultdict[str, Use] = defaultdict(Use)
        for test in monitor.where:
            own[test.path].compare(test)
        for column in monitor.method.columns:
            fields = monitor.inputs[column.name]
            for read in fields:
                use = own[path_of(read)]
                if isinstance(read, Condition):
                    use.compare(read)
                elif isinstance(column, Label):
                    use.constants += column.choices
                elif len(fields) < column.size:
                    use.vector = True
                else:
                    use.number = True
        for path, use in own.items():
            if not monitor.source or path in monitor.source.opening_paths:  # which rows take from events
                found[path].include(use)
                found[path].equalities += use.equalities
    if config.experiments:
        _add_experiments(config.experiments, found)
    return found


def _add_experiments(experiments: Experiments, found: defaultdict[str, Use]) -> None:
    """Their names and arms, and the kept fields that their metrics read."""
    for source in experiments.sources:
        using = experiments.using(source)
        for path in source.key:
            found[path].include(Use(constants=[each.name for each in using]))
        arms = dict.fromkeys(arm for each in using for arm in each.arms)
        found[source.arm or ""].include(Use(constants=list(arms)))
    for metric in experiments.metrics.values():
        for read in metric.inputs.values():
            if isinstance(read, Condition) and read.path in metric.source.keep:
                found[read.path].compare(read)
            elif isinstance(read, str) and read in metric.source.keep:
                found[read].number = True


def _use_of(arg: Node, node: Node, outer: Use) -> Use:
    """What an operation, which is itself put to the `outer` use, does with one of its arguments."""
    kinds, use = {other.kind for other in node.args}, Use()
    if node.op in ("=", "<>", "in", "nullif", "case_of"):
        others = [other for other in node.args if other.op == "constant" and other.kind != "null"]
        use.constants = [other.value for other in others if other not in node.results]
        if use.constants and node.op in ("=", "<>", "in"):
            use.equalities.append(Condition("", "==", tuple(use.constants)))
    if arg in node.results:
        use.include(outer)
        use.number |= any(result.kind in ("number", "condition") for result in node.results)
    elif node.op in (*ORDERINGS, "between", "-", "least", "greatest"):
        use.number = not kinds & {"text", "time"}
    else:
        use.number = node.op in _ON_NUMBERS
    use.nullable |= node.op == "is_null" or (node.op == "coalesce" and arg is not node.args[-1])
    use.vector |= node.op in ("item", "member")
    return use
