"""Mistakes that concern a whole file, and that no dead letter would make plain."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable

from stopwise.pipeline.columns.cells import named_uses, uses
from stopwise.pipeline.columns.column import composed
from stopwise.pipeline.columns.errors import InputError
from stopwise.pipeline.config.load import Config
from stopwise.pipeline.config.paths import SOURCE
from stopwise.pipeline.formats.csv.reader import CsvBlock
from stopwise.pipeline.formats.files.block import Block, field_names
from stopwise.pipeline.formats.files.names import fold_name, missing_error
from stopwise.pipeline.formats.files.source import InputFile
from stopwise.pipeline.formats.read import named_in
from stopwise.pipeline.stages.condition_lint import ConditionLint
from stopwise.pipeline.stages.fields import field_fault
from stopwise.pipeline.stages.records import Refusal
from stopwise.pipeline.views.wording.numbers import count

_MANY = 100  # events of one block that lack a field; fewer are better shown as dead letters
_MOST_VALUES = 10_000  # distinct values of a file that are searched for near misses


class Remarks:
    def __init__(
        self, source: InputFile, config: Config, say: Callable[[str], None], optional: Collection[str] = ()
    ) -> None:
        self._source, self._config, self._say = source, config, say
        # Fields that a search of the file could prove absent.
        self._searchable = set(config.paths) - {SOURCE, *optional} if source.size else set()
        self._lint = ConditionLint(config, optional)
        self._compared = {
            path: wanted
            for path, use in (uses(config) | named_uses(config)).items()
            if (wanted := [composed(text) or "" for text in use.constants if isinstance(text, str)])
        }
        self._searched: defaultdict[str, set[str | None]] = defaultdict(set)
        self._totals: list[int] = []  # the lines of rows of totals

    def check(self, block: Block, refusals: list[Refusal]) -> None:
        """Raises InputError for a field that no event of a file has."""
        self._missing_fields(block, refusals)
        self._lint.watch(block.events, block.names)
        if self._source.is_stream and self._lint.settled:
            self._tell(self._lint.take())
        for path in list(self._compared):
            self._near_misses(block, path)
        if isinstance(block, CsvBlock):
            self._totals += block.totals
        if isinstance(block, CsvBlock) and block.footer:
            self._tell([f"line {block.footer} is a row of totals, and was left out with any notes below it"])

    def _tell(self, remarks: Iterable[str]) -> None:
        for remark in remarks:
            self._say(f"{self._source.name}: {remark}")

    def finish(self) -> None:
        if self._totals:
            self._tell(
                [f"left out {count(len(self._totals), 'row')} of totals, first at line {self._totals[0]}"]
            )
        if self._source.size and self._lint.unseen:
            self._lint.unseen -= named_in(self._source, self._lint.unseen, self._config)
        self._tell(self._lint.take())

    def _near_misses(self, block: Block, path: str) -> None:
        """A filter drops `Request` without a trace when it asks for `request`."""
        wanted, (codes, distinct) = self._compared[path], block.events.texts(path)
        meant = {fold_name(text).rstrip("."): text for text in wanted}
        searched = self._searched[path]
        for code, text in enumerate(distinct):
            if len(searched) >= _MOST_VALUES:
                return
            if text in searched:
                continue
            searched.add(text)
            if text and text not in wanted and (near := meant.get(fold_name(text).rstrip("."))):
                place = f"{block.unit} {block.places[(codes == code).argmax()]}"
                self._say(
                    f"{self._source.name}: {place}: {path} is {text[:80]!r}, which does not match {near!r}"
                )
                del self._compared[path]
                return

    def _missing_fields(self, block: Block, refusals: list[Refusal]) -> None:
        if len(refusals) < _MANY or not self._searchable or block.paths is not None:
            return
        lacking = [
            refusal for refusal in refusals if refusal.fault.reason in ("missing_field", "missing_time")
        ]
        faults = Counter(refusal.fault for refusal in lacking)
        timeless = sum(refusal.fault.reason == "missing_time" for refusal in lacking)
        missing: list[str] = []
        for paths in dict.fromkeys(self._config.named):
            own = set(self._config.fields.raw(paths))
            absent = faults[field_fault(" or ".join(paths), None, "")]
            absent += timeless if paths == self._config.input.time_paths else 0
            if absent >= _MANY and own & self._searchable:
                present = (own - self._searchable) | named_in(self._source, own, self._config)
                self._searchable -= own
                missing += [] if present and len(paths) > 1 else sorted(own - present)
        if missing:
            names = field_names(block.original(refusal.position) for refusal in lacking[:_MANY])
            raise InputError(f"{self._source.name}: {missing_error('field', missing, names)}")
