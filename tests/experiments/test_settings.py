from datetime import UTC, date, datetime

import msgspec
import pytest

from stopwise.pipeline.clock import NEVER, iso
from stopwise.pipeline.config.load import ConfigError, build_config, load_config, parse_config
from stopwise.pipeline.config.portfolio import parse_experiments
from stopwise.pipeline.config.sources import parse_source

TABLE = """
[input]
time = "ts"
timezone = "Europe/Berlin"

[units.visitors]
id = "user"
key = "experiment"
arm = "variant"
keep = ["country"]
window = "7d"
fields.ordered = { take = "any", where = { event = "order" } }
fields.revenue = { take = "sum", value = "total" }

[metrics.conversion]
source = "visitors"
value = "ordered"

[metrics.median]
value = "revenue"
quantile = 0.5
"""
CHECKOUT = """
[experiments.checkout]
split = { control = 9, new = 1 }
goals = ["conversion"]
"""
GOOD = TABLE + CHECKOUT
RAMP = "phases = [{ start = 2025-03-06T09:00:00Z, split = { control = 1, new = 1 } }]\n"


def experiment(text):
    return parse_config(text).experiments.listed["checkout"]


def test_times_without_a_zone_are_in_that_of_the_input():
    found = experiment(GOOD + RAMP + "start = 2025-03-03\nend = 2025-07-01T12:00:00")
    times = [iso(time) for time in (found.start, found.phases[1].start, found.end)]
    assert times == ["2025-03-02T23:00:00Z", "2025-03-06T09:00:00Z", "2025-07-01T10:00:00Z"]
    assert [phase.split for phase in found.phases] == [
        {"control": 0.9, "new": 0.1},
        {"control": 0.5, "new": 0.5},
    ]
    assert experiment(GOOD).phases[0].start == NEVER


@pytest.mark.parametrize("start", ["2025-03-03", date(2025, 3, 3), datetime(2025, 3, 2, 23, tzinfo=UTC)])
def test_a_time_may_be_text_or_an_object(start):
    document = parse_config(GOOD).document
    document["experiments"]["checkout"]["start"] = start
    assert iso(build_config(document).experiments.listed["checkout"].start) == "2025-03-02T23:00:00Z"


@pytest.mark.parametrize(
    ("settings", "arms"),
    [
        ("split = { 1 = 1, 0 = 1 }\ncontrol = 0", ("0", "1")),
        ("split = { true = 1, false = 1 }\ncontrol = false", ("false", "true")),
        ("split = [false, true]", ("false", "true")),
        ("split = { b = 0.5, a = 0.5, c = 0 }", ("b", "a")),
        ("split = ['a', 'b']\nphases = [{ start = 2025-03-06, split = { c = 1, a = 1 } }]", ("a", "b", "c")),
        ('split = ["a", "cafe\\u0301"]', ("a", "café")),
    ],
)
def test_arms_as_people_write_them(settings, arms):
    assert experiment(GOOD.replace("split = { control = 9, new = 1 }", settings)).arms == arms


def test_the_stored_form_gives_the_same_experiments_and_tables():
    text = GOOD.replace("control = 9, new = 1", "old = 9, new = 1") + RAMP + "end = 2025-04-01\n"
    config = parse_config(text + "[fields]\nbig = 'revenue > 100'\n[metrics.big]\nvalue = 'big'")
    stored = msgspec.json.decode(msgspec.json.encode(config.experiments.table, order="sorted"))
    again = parse_experiments(stored)
    assert again.table == config.experiments.table
    old, new = config.experiments.listed["checkout"], again.listed["checkout"]
    assert (new.control, new.phases, new.end) == ("old", old.phases, old.end)
    assert (again.metrics["big"].bounds, again.metrics["big"].raw_paths()) == ((0, 1), ["revenue"])
    (source,) = config.sources
    twin = parse_source(source.name, msgspec.json.decode(msgspec.json.encode(source.table)))
    assert (twin.enrolment, twin.table) == (source.enrolment, source.table)


KEYLESS = GOOD.replace('key = "experiment"\n', "")
MONITOR = '[monitors.NAME]\nsource = "visitors"\nkind = "mean"\nvalue = "ordered"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            GOOD + "watch = 'convertion'",
            "checkout.watch: there is no metric 'convertion'; did you mean 'conv",
        ),
        (CHECKOUT, "checkout.goals: there is no metric 'conversion'; add a table [metrics.conversion]"),
        (GOOD + "watch = ['conversion']", "checkout.watch: 'conversion' is already in `goals`"),
        (GOOD.replace('goals = ["conversion"]', ""), "checkout.goals: is missing"),
        (GOOD + "goal = ['median']", "checkout.goal: is not a setting; did you mean 'goals'"),
        (GOOD + "control = 'contrl'", "checkout.control: 'contrl' is not in `split`; did you mean 'control'"),
        (GOOD.replace("control = 9", "control = 0"), "gives the control, 'control', no users"),
        (GOOD.replace(", new = 1", ""), "checkout.split: needs an arm besides the control"),
        (GOOD.replace("new = 1", "new = '10%'"), "the share of 'new' must be a number"),
        (GOOD.replace("new = 1", "v1.2 = 1"), 'goes in quotes if it has a dot, as in "v1.2"'),
        (GOOD.replace("split = { control = 9, new = 1 }", ""), "checkout.split: is missing"),
        (GOOD + "segments = ['contry']", "'contry' is not in `keep` of units.visitors; did you mean"),
        (
            GOOD + RAMP + "guardrails = ['median']",
            "'median' is a quantile, which cannot decide under `phases`",
        ),
        (GOOD + RAMP + "start = 2025-03-07", "checkout.phases: are out of order: phase 1 (2025-03-06T09"),
        (
            GOOD + RAMP + "end = 2025-03-06",
            "checkout.end: `end` (2025-03-05T23:00:00Z) must come after phase 1",
        ),
        (GOOD + RAMP.replace("}]", "}, { start = 2025-03-05, split = ['a'] }]"), "phase 2 (2025-03-04T23"),
        (GOOD + "phases = [{ start = 2025-03-06 }]", "checkout.phases: phase 1: `split` is missing"),
        (GOOD + "end = 'next week'", "checkout.end: expected a date or time"),
        (GOOD + "end = 09:00:00", "checkout.end: expected a date or time"),
        (GOOD.replace('value = "ordered"', 'value = "orderd"'), "no field 'orderd'; did you mean 'ordered'"),
        (GOOD.replace('source = "visitors"', 'source = "users"'), "conversion.source: there is no table"),
        (GOOD.replace("quantile = 0.5", "margin = 5"), "median.margin: is a fraction of the control's value"),
        (GOOD.replace("quantile = 0.5", "cap = 500"), "median.cap: expected a number < 1"),
        (GOOD.replace("quantile = 0.5", "better = 'low'"), "median.better: 'low' is not known; did you mean"),
        (GOOD.replace("quantile = 0.5", "bounds = [5, 0]"), "median.bounds: the lower bound must come first"),
        (GOOD.replace("0.5", "0.5\ncap = 0.99"), "median.cap: cannot go with `quantile`"),
        (GOOD.replace('window = "7d"', 'window = "soon"'), "units.visitors.window"),
        (
            KEYLESS + CHECKOUT.replace("checkout", "search"),
            "visitors.key: is missing, but 'checkout' and 'sea",
        ),
        (GOOD + MONITOR.replace("NAME", "experiments"), "monitors.experiments: that name stands for"),
        (GOOD.replace('window = "7d"', "") + "end = 2025-04-01\n" + MONITOR, "end: needs a `window`"),
        (GOOD + "[notify.a]\nwebhook = 'HOOK'\nexperiments = 'chekout'", "no experiment 'chekout'; did you"),
    ],
)
def test_one_slip_gives_one_message(text, message):
    with pytest.raises(ConfigError) as caught:
        parse_config(text)
    (problem,) = caught.value.problems
    assert message in problem


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('arm = "variant"', "", "needs `arm`"), ('"experiment"', '["experiment", "site"]', "2 fields in `key`")],
)
def test_a_table_must_say_which_arm_of_which_experiment(old, new, message):
    with pytest.raises(ConfigError, match=message):
        parse_config(GOOD.replace(old, new))


def test_a_calendar_needs_event_time():
    finished = GOOD.replace('time = "ts"', "").replace('window = "7d"', "")
    parse_config(finished).require_times("files")
    with pytest.raises(ConfigError, match=r"input\.time: is missing"):
        parse_config(finished + RAMP).require_times("files")


def test_a_receiver_hears_of_what_it_names():
    text = GOOD + MONITOR
    for name, lists in {"all": "", "one": "experiments = 'checkout'", "other": "monitors = 'NAME'"}.items():
        text += f"[notify.{name}]\nwebhook = 'HOOK'\n{lists}\n"
    records = [{"monitor": "experiments", "experiment": name} for name in ("checkout", "search")]
    records += [{"monitor": "NAME"}, {"type": "input_silent"}]
    heard = [list(map(receiver.wants, records)) for receiver in parse_config(text).receivers]
    assert heard == [[True] * 4, [True, False, False, True], [False, False, True, True]]


@pytest.fixture
def project(tmp_path):
    def write(include, **files):
        (tmp_path / "experiments").mkdir(exist_ok=True)
        for name, text in files.items():
            (tmp_path / "experiments" / f"{name}.toml").write_text(text, encoding="utf-8-sig")
        (tmp_path / "stopwise.toml").write_text(f"include = {include!r}\n{TABLE}")
        return tmp_path / "stopwise.toml"

    return write


def test_included_files_are_found_beside_the_main_one(project):
    assert not load_config(project(["experiments/*.toml"])).experiments.listed
    path = project(["**/*.toml", "experiments/a.toml"], b=CHECKOUT, a=CHECKOUT.replace("checkout", "search"))
    assert list(load_config(path).experiments.listed) == ["search", "checkout"]


@pytest.mark.parametrize(
    ("include", "files", "message"),
    [
        ("experimnts/*.toml", {}, "include: no file matches .*experimnts"),
        ("experiments/a.toml", {}, "include: no file matches"),
        ("experiments", {}, "experiments cannot be read"),
        (3, {}, "include: expected a list of files"),
        ("experiments/*", {"a": "[experiments"}, "a.toml is not valid TOML"),
        ("experiments/*", {"a": "split = ['a', 'b']"}, "a.toml has `split` outside any table"),
        ("experiments/*", {"a": "include = ['b.toml']"}, "a.toml cannot include further files"),
        (
            "experiments/*",
            {"a": CHECKOUT, "b": CHECKOUT},
            "b.toml has experiments.checkout, and so has .*a.toml",
        ),
        ("experiments/*", {"a": "[metrics.median]"}, "has metrics.median, and so has the main file"),
        ("experiments/*", {"a": CHECKOUT + "end = 3"}, r"experiments.checkout.end: .* \(in .*a.toml\)"),
    ],
)
def test_a_slip_among_included_files_names_the_file(project, include, files, message):
    with pytest.raises(ConfigError, match=message):
        load_config(project(include, **files))
