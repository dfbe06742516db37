"""What spreadsheets save: amounts, rows of totals, and workbooks."""

import io
import sys
from datetime import date, datetime

import openpyxl
import pytest

from stopwise.pipeline.config.load import load_config
from stopwise.pipeline.formats.files import source
from stopwise.pipeline.formats.read import read_blocks

CONFIG = '[monitors.spend]\nkind = "mean"\nkey = ["shop"]\nvalue = "amount"\nbounds = [-5000, 5000]\n'


@pytest.fixture(autouse=True)
def _config(cli):
    cli.write("c.toml", CONFIG)


def table(*amounts):
    return "shop,amount\n" + "".join(f'a,"{amount}"\n' for amount in amounts)


def column(name, path="amount"):
    blocks = [block.events for block in read_blocks(source.InputFile(name), load_config("c.toml"))]
    return [x for e in blocks for i, x in enumerate(e.column(path)) if i not in e.skipped]


def letters(cli, *arguments, **options):
    found = cli.records(*arguments, **options)
    return [(r["reason"], r["source"]["line"]) for r in found if r["type"] == "dead_letter"]


@pytest.mark.parametrize(
    "amounts",
    [
        {"$1,200.50": 1200.5, "($30.50)": -30.5, "-$2": -2, "$-2": -2, " $ (4.00) ": -4, " $-   ": 0, "7": 7},
        {"$1,200": 1200, "$950": 950},
        {"1.200,50 €": 1200.5, "-30,50\xa0€": -30.5, "1.200 €": 1200, " -   € ": 0},
        {"CHF 1\u2019200.50": 1200.5, "CHF \u22123": -3},
        {"\uff11\uff12\uff0e\uff15": 12.5},
        {"R$ 1.200,5": 1200.5},
        {"12%": 0.12, "0.7%": 0.007, "(5%)": -0.05, "(3.5)": -3.5},
        {"12,5 %": 0.125},
        {text: text for text in ("12 PCS", "1$2", "$5%", "(5", "-(5)", "$", "$5$", "5-")},
    ],
    ids=range(9),
)
def test_amounts_are_numbers(cli, monkeypatch, amounts):
    assert column(cli.write("e.csv", table(*amounts))) == list(amounts.values())
    monkeypatch.setattr(source, "CHUNK", 100)  # and in compiled code
    monkeypatch.setattr(source, "LARGE", 0)
    assert column(cli.write("e.csv", table(*list(amounts) * 20))) == list(amounts.values()) * 20


def test_an_amount_in_a_key_stays_text(cli):
    assert column(cli.write("e.csv", "shop,amount\n$5,$5\n"), "shop") == ["$5"]


def test_money_that_could_be_a_thousand_times_as_much_is_refused(cli):
    assert "could be 1.2 or 1200" in cli.error(cli.write("e.csv", table("1.200 €")))


def test_two_currencies_are_an_error(cli, any_chunks):
    message = cli.error(cli.write("e.csv", table("$5", "6", "€7")))
    assert "line 4: amount has amounts in two currencies, $ and €" in message
    message = cli.error(cli.write("us.csv", table("$5")), cli.write("uk.csv", table("£5")))
    assert "uk.csv: amount has amounts in two currencies, $ and £" in message


@pytest.mark.parametrize(
    "footer",
    ["Total,3", "TOTAL:,3\n,\n\n", '"Grand Total","$3,000"\nAverage,1.5\n', "Total,3\n,\nExported today,\n"],
)
def test_rows_of_totals_at_the_end_are_left_out(cli, any_chunks, footer):
    assert cli.counts(cli.write("e.csv", table(1, 2) + footer)) == {"spend/a": 2}
    assert "line 4 is a row of totals, and was left out" in cli.last.stderr


@pytest.mark.parametrize(
    "totals",
    [
        ("Total,x,3", "Total,y,70"),
        ("East Total,x,3", "West Total,y,70"),
        ("Total,,4", "TOTAL,,5"),
        ("Subtotal,x,9", '"Sub-total West",y,9'),
        ("Average,x,1.5", ",Summe,70"),
    ],
    ids=["sums", "named sums", "no name", "plain label", "others"],
)
def test_rows_of_totals_among_the_others_are_left_out(cli, any_chunks, totals):
    cli.write("c.toml", CONFIG.replace('key = ["shop"]', ""))
    rows = ["shop,item,amount", "a,x,1", "a,x,2", totals[0], "b,y,30", "b,y,40", totals[1], "c,z,2"]
    (update,) = cli.records(cli.write("e.csv", "\n".join(rows) + "\n"))
    assert (update["n"], update["estimate"], update["refused"]) == (5, pytest.approx(15), 0)
    assert "left out 2 rows of totals, first at line 4" in cli.last.stderr


def test_the_total_of_a_long_group_is_left_out(cli):
    cli.write("c.toml", CONFIG.replace('key = ["shop"]', ""))
    (update,) = cli.records(cli.write("e.csv", table(*[2] * 1500) + "Total,3000\nb,2\n"))
    assert (update["n"], update["estimate"]) == (1501, pytest.approx(2))


def test_a_name_that_has_been_an_ordinary_row_counts_even_where_it_adds_up(cli, any_chunks):
    cli.write("c.toml", CONFIG.replace('key = ["shop"]', ""))
    (update,) = cli.records(stdin="shop,amount\na,4\nColgate Total,1\na,1\nColgate Total,6\na,1\n")
    assert update["n"] == 5


def test_a_total_that_is_a_key_of_its_own_counts(cli):
    assert cli.counts(stdin="shop,amount\na,1\nb,2\ntotal,3\na,1\n")["spend/total"] == 1


def test_a_state_refuses_another_currency_until_the_revision_is_raised(cli):
    cli.records(cli.write("us.csv", table("$5")), "--state", "state")
    before = cli.read("state")
    message = cli.error(cli.write("uk.csv", table("£5")), "--state", "state")
    assert "uk.csv: amount has amounts in two currencies, $ and £" in message
    assert cli.read("state") == before
    cli.write("c.toml", CONFIG + "revision = 1")
    assert cli.counts("uk.csv", "--state", "state") == {"spend/a": 1}


def test_a_shop_called_total_counts(cli, any_chunks):
    assert cli.counts(stdin="shop,amount\nTotal,1\na,1\nTotal,2\n") == {"spend/Total": 2, "spend/a": 1}
    assert cli.counts(stdin="shop,amount\na,1\nTotal,1\nTotal,2\n") == {"spend/Total": 2, "spend/a": 1}
    assert cli.last.stderr == ""


@pytest.mark.parametrize(
    ("above", "last", "cut"),
    [
        ([f"{i}.50" for i in range(5, 25)], "12.50", ["1", "12", "12.", "12.5"]),
        (["200", "404", "500"] * 4, "503", ["", "5", "50"]),
        (["0", "100", "2500"] * 5, "7", ["25", "250"]),
        ([str(10 + 7 * i) for i in range(100)], "45", ["4"]),
    ],
    ids=["decimals", "length", "few values", "shorter than many"],
)
def test_a_row_that_is_cut_in_its_last_cell_is_a_dead_letter(cli, any_chunks, above, last, cut):
    start, line = "shop,amount\n" + "".join(f"a,{cell}\n" for cell in above), len(above) + 2
    for cell in cut:
        assert letters(cli, stdin=f"{start}a,{cell}") == [("broken_csv", line)]
    for whole in (last, f"{cut[-1]}\n", f'"{cut[-1]}"'):
        assert cli.counts(stdin=f"{start}a,{whole}") == {"spend/a": len(above) + 1}


def test_a_cut_row_counts_once_it_is_whole(cli):
    start = "shop,amount\n" + "a,10.00\n" * 10
    cli.records(cli.write("e.csv", start + "a,12"), "--state", "state")
    (update,) = cli.records(cli.write("e.csv", start + "a,120.00\n"), "--state", "state")
    assert (update["n"], update["estimate"]) == (11, pytest.approx(20))


@pytest.mark.parametrize(("more", "expected"), [("3\n", [1]), ("\na,3\n", [1, 2])])
def test_a_line_that_is_still_being_written_is_left_for_the_next_run(cli, more, expected):
    file = source.InputFile(cli.write("e.csv", text := "shop,amount\na,1\na,2"))
    cli.write("e.csv", text + more)
    assert [
        x for block in read_blocks(file, load_config("c.toml")) for x in block.events.column("amount")
    ] == expected


def test_days_as_spreadsheets_count_them_are_not_taken_for_seconds(cli):
    settings = CONFIG + '[input]\ntime = "day"\ntimezone = "Europe/Berlin"\n'
    cli.write("c.toml", settings)
    cli.write("e.csv", 'shop,amount,day\na,"1,5","45354,4270833333"\na,1,2024-03-01\na,1,soon\n')
    assert 'set time_format = "excel" or' in cli.error(stdin="shop,amount,day\na,1,45354.5\n")
    cli.write("c.toml", settings + 'time_format = "excel"')
    assert "The data runs to 2024-03-03 09:15:00 UTC" in cli.summary("e.csv")
    assert letters(cli, "e.csv") == [("bad_time", 4)]


def workbook(formats=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for place, number_format in dict(formats).items():
            sheet[place].number_format = number_format
    book.save(file := io.BytesIO())
    return file.getvalue()


ORDERS = [["Shop", "Amount"], ["Köln", 1.234], [7, -2]]


@pytest.mark.parametrize("settings", ["", '[input]\nencoding = "cp1252"\ndecimal = ","\ndelimiter = ";"'])
def test_a_workbook_gives_the_result_of_its_csv(cli, settings):
    expected = cli.records(stdin="shop,amount\nKöln,1.234\n7,-2\n")
    cli.write("c.toml", CONFIG + settings)
    rows = [["Orders"], [], *ORDERS[:2], [*ORDERS[2], None, "a note\nbeside it"], ["Total", "=SUM(B4:B5)"]]
    data = workbook({"B4": '"$"#,##0.00', "B5": "[$$-409]0_€"}, notes=[["About"]], orders=rows)
    assert cli.records(cli.write("e.xlsx", data)) == cli.records(stdin=data) == expected


def test_a_workbooks_types_and_row_numbers(cli):
    shops = [date(2024, 1, 2), datetime(2024, 1, 2, 3, 4, 5), True, 7.0, "007", "a\nb"]
    cli.write("e.xlsx", workbook(a=[ORDERS[0], *([shop, 1] for shop in shops), ["a", "#DIV/0!"]]))
    assert column("e.xlsx", "shop")[:5] == ["2024-01-02", "2024-01-02 03:04:05", True, "7", "007"]
    assert letters(cli, "e.xlsx") == [("wrong_type", 8)]


def test_a_workbook_that_has_grown_counts_only_its_new_rows(cli):
    cli.counts(cli.write("e.xlsx", workbook(a=ORDERS)), "--state", "state")
    cli.write("e.xlsx", workbook(a=[*ORDERS, [7, 3]]))
    assert cli.counts("e.xlsx", "--state", "state") == {"spend/Köln": 1, "spend/7": 2}


def test_a_workbook_that_cannot_be_read_says_why(cli, monkeypatch):
    mixed = workbook({"B2": "[$€-407]0.00", "B3": "£0"}, a=ORDERS)
    assert "line 3: amount has amounts in two currencies, € and £" in cli.error(cli.write("e.xlsx", mixed))
    assert "has no column 'amount'" in cli.error(cli.write("e.xlsx", workbook(a=[["shop", "sum"], ["a", 1]])))
    cli.write("e.xlsx", workbook(May=ORDERS, June=ORDERS[:2]))
    assert "its sheets 'May' and 'June' both have the columns" in cli.error("e.xlsx")
    cli.write("c.toml", CONFIG + '[input]\nsheet = "June"')
    assert cli.counts("e.xlsx") == {"spend/Köln": 1}
    cli.write("c.toml", CONFIG + '[input]\nsheet = "July"')
    assert "has no sheet 'July'. Its sheets are 'May', 'June'" in cli.error("e.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "stopwise[xlsx]" in cli.error("e.xlsx")


def test_control_characters_in_a_key_are_escaped_in_csv(cli):
    events = '{"shop": "a\\u001b[2J\\u0000\\r\\n\\u009b", "amount": 1}\n{"shop": "C:\\\\Köln", "amount": 1}'
    rows = cli.summary("--format", "csv", stdin=events).splitlines()
    assert [row.split(",")[1] for row in rows[1:]] == [r"a\x1b[2J\x00\x0d\x0a\x9b", r"C:\Köln"]
