"""Amounts as spreadsheets save them, such as $1,200.50, ($30.50), 1.200,50 € and 12%."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from stopwise.operators.core import Ints, factorise
from stopwise.pipeline.columns.column import pick
from stopwise.pipeline.columns.errors import InputError
from stopwise.pipeline.formats.csv.events import decoded, whole

# A symbol or a common code. Any three capitals would also make a number of "12 PCS".
CURRENCY = (
    r"[A-Z]{0,2}[$¥]|[£฿\u20a0-\u20c0\uffe5]|kr\.?|zł|Kč|Ft|lei|"
    "AED|ARS|AUD|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EUR|GBP|HKD|HUF|IDR|ILS|INR|JPY|KRW|MXN|MYR|NOK|NZD|PHP|PLN|"
    "RON|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|USD|VND|ZAR"
)
_SIGNS = r"[-+\u2212(\s]*+"
_AMOUNT = re.compile(
    rf"{_SIGNS}(?P<before>{CURRENCY})?{_SIGNS}(?P<digits>(?:[\d.,]|['\u2019\s]\d)*+)"
    rf"[)\s]*+(?P<after>{CURRENCY}|%)?[)\s]*+"
)
_MARK = re.compile(rf"{CURRENCY}|[%(]")
_SIGN_OF = {"": "", "+": "", "-": "-", "\u2212": "-", "()": "-"}
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:,\d{3})+")


class _Amount(NamedTuple):
    number: str  # with its own decimal mark, which the file as a whole settles
    currency: str | None = None


def _read(cell: str) -> _Amount:
    """A cell that is no amount stays as it is."""
    match = _AMOUNT.fullmatch(cell)
    if not match or (match["before"] and match["after"]):
        return _Amount(cell)
    digits, unit = match["digits"], match["before"] or match["after"]
    sign = _SIGN_OF.get("".join(re.findall(r"[-+\u2212()]", cell)))
    if sign and unit and not digits:  # the accounting format writes zero as a dash
        digits = "0"
    if sign is None or not digits:
        return _Amount(cell)
    if unit == "%":
        return _Amount(f"{sign}{digits}e-2")
    if match["before"] in ("$", "£", "¥", "₹") and _THOUSANDS.fullmatch(digits):
        digits = digits.replace(",", "")  # those who write $1,200 do not mean 1.2
    return _Amount(sign + digits, unit)


def bare_number(cell: str) -> str:
    return _read(cell).number


def _may_hold_amounts(cells: Sequence[str]) -> bool:
    """Quick for plain numbers, of which nothing is left to search, and for booleans, which have no digit."""
    text = whole(cells).encode(errors="surrogateescape")
    rest = text.translate(None, b"0123456789.,+-")
    if len(rest) in (len(text), len(cells) - 1):  # the latter are the line ends between cells
        return False
    return any(_MARK.search(decoded(word)) for word in set(rest.split()))


class Currencies(dict[str, str]):
    """The currency of each column that has shown one."""

    def note(self, path: str, currency: str, where: str) -> None:
        if self.setdefault(path, currency) != currency:
            raise InputError(
                f"{where}: {path} has amounts in two currencies, {self[path]} and {currency}. "
                "Convert them to one, or put the currency in a column of its own"
            )

    def plain(self, path: str, cells: Sequence[str], lines: Ints) -> Sequence[str]:
        """The cells, with bare numbers in place of amounts."""
        if not _may_hold_amounts(cells):
            return cells
        codes, distinct = factorise(list(cells))
        amounts = list(map(_read, distinct))
        for code, (_, currency) in enumerate(amounts):
            if currency and currency != self.get(path):
                self.note(path, currency, f"line {lines[(codes == code).argmax()]}")
        return pick([amount.number for amount in amounts], codes)
