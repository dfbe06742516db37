"""Kernels give the same results uncompiled, and are compiled once that is the cheaper way."""

import ast
import json
import math
import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from stopwise.operators.core import compiling_late, kernel, uncompiled
from stopwise.operators.core.jit import Kernel
from stopwise.pipeline.cli.compiling import MAY_RUN_UNCOMPILED
from tests.events import test_times
from tests.experiments import simulated, test_stored
from tests.experiments.feed import DAY, judge_of, verdicts
from tests.files.conftest import cli  # noqa: F401
from tests.gather.test_against_sql import PERIODS, UNITS, random_log, write
from tests.operators.cases import all_cases, head
from tests.shared import ROOT
from tests.verdicts.cases import CASES, play


@pytest.fixture
def compared(monkeypatch):
    """Every call of a kernel is made both ways, from the same arguments. Counts the calls by name.

    The states that they leave are equal, so a state that is stored one way resumes the other way.
    """
    calls, compiled, interpreter = Counter(), Kernel.__call__, uncompiled.Interpreter(MAY_RUN_UNCOMPILED)

    def both_ways(own, *arguments):
        if own is uncompiled._lgamma or not own.py_func.__module__.startswith(MAY_RUN_UNCOMPILED):
            return compiled(own, *arguments)
        copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
        expected, found = compiled(own, *arguments), interpreter.evaluate(own, *copies)
        assert exactly(found) == exactly(expected), own
        assert exactly(tuple(copies)) == exactly(arguments), own
        calls[own.py_func.__name__] += 1
        return expected

    monkeypatch.setattr(Kernel, "__call__", both_ways)
    return calls


def exactly(value):
    if isinstance(value, tuple):
        return list(map(exactly, value))
    if isinstance(value, np.ndarray):  # NaNs may differ in their sign
        return (np.where(np.isnan(value), np.nan, value) if value.dtype == float else value).tobytes()
    return repr(value)


@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)
def test_every_method(case, compared):
    stream = case.draw(np.random.default_rng(1), case.horizon)
    for inputs, stops in [(stream, (1, 2, 40, 300)), *((inputs, (1, 2, 40)) for inputs in case.extremes)]:
        operator = case.make(**case.false or {})
        operator.read()
        for start, stop in zip((0, *stops), stops, strict=False):
            operator.update(**head(inputs, stop, start))
            operator.read()
    assert compared["_fold"]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "config",
    [UNITS, UNITS.replace('window = "10s"', 'window = "10s"\nforget_after = "20s"'), PERIODS],
    ids=["units", "forgetting", "periods"],
)
def test_gather(cli, compared, config, seed):  # noqa: F811
    write(cli, config, random_log(seed))
    cli.summary("a.jsonl", "b.jsonl", "--rows", "slots" if config == PERIODS else "users")
    assert compared["_take"] or compared["take"]


@pytest.mark.parametrize("case", ["ramp-of-a-median", "ratio-cap", "bursts"])
def test_checks(compared, case):
    config, events, _ = CASES[case]()
    play(config, events[:1500])
    assert compared["_watch"]


def test_judge(compared):
    judge = judge_of(test_stored.JOB)
    start, end = test_stored.START, test_stored.START + 6 * DAY
    for since in (start, end - DAY // 4):
        verdicts(judge, test_stored.traffic(judge).batch(since, since + DAY // 3))
    judge.updates("test")
    assert compared.keys() >= {"fold", "take_look", "_survey"}


def test_experiments_on_a_log(compared):
    shop = simulated.Shop(("conversion", "order_value"), phases=simulated.RAMP, users_a_day=15, by_hash=True)
    list(simulated.histories(shop, 2))
    assert compared.keys() >= {"_translate", "fold"}


def test_times_and_ids(compared):
    test_times.test_each_form_alone_and_among_the_others()
    test_times.test_any_moment_agrees_with_the_standard_library("UTC")
    test_times.test_the_hashes_that_stored_state_holds()
    test_times.test_spellings_of_an_id()
    assert compared.keys() >= {"_parse", "_hash"}


def test_no_kernel_uses_what_python_computes_otherwise():
    """Such a power differs in one value of a thousand, which the streams above could miss."""
    found = []
    for path in [*ROOT.glob("operators/**/*.py"), *ROOT.glob("pipeline/stages/gather/*.py")]:
        for function in ast.parse(path.read_text()).body:
            if "kernel" in map(ast.unparse, getattr(function, "decorator_list", ())):
                found += [f"{path}:{n.lineno}" for n in ast.walk(function) if differs(n)]
    assert not found


def differs(node):
    match node:
        case ast.BinOp(left=base, op=ast.Pow(), right=ast.Constant(value=int())):
            return not isinstance(base, ast.Constant)
        case ast.BinOp(left=ast.Compare(), op=ast.Add(), right=ast.Compare()):
            return True
    return False


def add_ratio(sums, times):
    for _ in range(times):
        for k in range(len(sums)):
            sums[k] += 1.0
    return 1.0 / (times - 1)


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes the kernel as a new process would find it."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return lambda: kernel(add_ratio)


def test_a_small_call_is_not_compiled_unless_the_kernel_is_foreign(fresh):
    for packages, compiled in (([__name__], False), (["stopwise"], True)):
        own, sums = fresh(), np.zeros(2)
        with compiling_late(*packages):
            assert own(sums, 3) == 0.5
        assert (sums.tolist(), bool(own.overloads)) == ([3, 3], compiled)


@pytest.mark.parametrize(("times", "result"), [(1, math.inf), (10**8 + 1, 1e-8)], ids=["raises", "long"])
def test_a_call_that_is_given_up_counts_once(fresh, times, result):
    own, sums = fresh(), np.zeros(2)
    with compiling_late(__name__):
        assert own(sums, times) == result
    assert own.overloads
    assert sums.tolist() == [times, times]


def test_many_small_runs_end_up_compiled_and_cached(fresh):
    def run():
        own = fresh()
        with compiling_late(__name__):
            own(np.zeros(2), 2000)
        return own

    assert not run().overloads
    assert any(run().overloads for _ in range(2000))
    assert run().stats.cache_hits


def test_a_first_run_compiles_no_method_and_its_state_resumes_compiled(cli, tmp_path):  # noqa: F811
    cli.write("c.toml", UNITS)
    log = sorted(random_log(0), key=lambda event: event["t"])
    for name, part in (("a.jsonl", log[: len(log) // 2]), ("b.jsonl", log[len(log) // 2 :])):
        cli.write(name, "".join(json.dumps(event) + "\n" for event in part))
    command = [sys.executable, "-c", "from stopwise.pipeline.cli import main; main()", "run", "c.toml"]
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    subprocess.run([*command, "a.jsonl", "--state", "cold"], env=cold, check=True, capture_output=True)
    assert list(tmp_path.glob("kernels/*/_fold_*.seconds"))
    assert not list(tmp_path.glob("kernels/*/*.nbi"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stopwise.pipeline.cli.compiling.MAY_RUN_UNCOMPILED", ())
        cli.summary("a.jsonl", "--state", "warm")
        resumed = cli.records("b.jsonl", "--state", "cold")
        assert resumed == cli.records("b.jsonl", "--state", "warm")
    assert any(record["n"] for record in resumed)
