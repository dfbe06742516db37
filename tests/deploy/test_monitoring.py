import json
import math
import re
import subprocess
from string import Template

import pytest
import yaml

from tests.deploy.prometheus import RULES, scraping
from tests.kafka.site import ERRORS, requests, until
from tests.shared import ROOT

pytestmark = pytest.mark.usefixtures("prometheus_installed")

GRAFANA = json.loads((ROOT / "deploy/grafana/stopwise.json").read_text())
ALERTS = [rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]

# Enough to give every metric a series: event time, tables, an experiment, and a harmless warning.
MONITORS = f"""{ERRORS}
[input]
time = "$timestamp"
lateness = "1s"

[periods.minutes]
every = "1m"
fields.failures = {{ take = "sum", value = "failed" }}

[monitors.failures]
source = "minutes"
kind = "mean"
value = "failures"
bounds = [0, 10_000]

[monitors.versus]
kind = "compare"
arm = "service"
control = "absent"
value = "failed"
bounds = [0, 1]

[units.users]
id = "user"
arm = "variant"
where = {{ event = "exposed" }}
window = "1s"
fields.ordered = {{ take = "any", where = {{ ordered = true }} }}

[metrics.conversion]
value = "ordered"

[experiments.checkout]
split = ["old", "new"]
goals = ["conversion"]
"""


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_rule_fires_in_a_unit_test_that_passes():
    tests = RULES.with_name("rules.test.yml")
    promtool("check", "rules", "--lint-fatal", RULES)
    promtool("test", "rules", tests)
    cases = [case for test in yaml.safe_load(tests.read_text())["tests"] for case in test["alert_rule_test"]]
    assert {case["alertname"] for case in cases if "exp_alerts" in case} == {a["alert"] for a in ALERTS}


def test_the_compose_stack_s_prometheus_configuration_is_valid():
    promtool("check", "config", "--syntax-only", ROOT / "deploy/compose/prometheus.yml")


def rejected(prometheus):
    return {alert["labels"]["key"]: alert for alert in prometheus.firing("StopwiseRejected")}


def windows_have_closed(site, prometheus):
    """Only later events close them."""
    site.produce(requests(30))
    return prometheus.query("stopwise_experiment_lift_upper < Inf")


def test_prometheus_alerts_on_a_real_worker_and_feeds_every_panel(site, tmp_path):
    # Two keys are rejected in the life of a worker that Prometheus never sees.
    users = [
        {"event": "exposed", "user": i, "variant": ("old", "new")[i % 2], "ordered": i % 4 < 2}
        for i in range(2000)
    ]
    site.produce([request | user for request, user in zip(requests(2000), users, strict=True)])
    first = site.start(MONITORS)
    site.await_total(2000)
    first.stop()
    worker = site.spawn(MONITORS)
    until(lambda: worker.get("/readyz")[0] == 200)
    address = re.search(r"http://([\d.:]+)", worker.log.read_text())[1]

    with scraping({"stopwise": address}, tmp_path / "prometheus") as prometheus:
        until(lambda: rejected(prometheus).keys() == {"api", "db"})
        assert [n for _, n in prometheus.query('stopwise_decisions_total{type="rejection"}')] == [0] * 3

        site.produce([{"service": "<new>", "failed": 1}] * 50 + [b"not JSON"])
        until(lambda: rejected(prometheus).keys() == {"api", "db", "<new>"})
        summary = rejected(prometheus)["<new>"]["annotations"]["summary"]
        assert summary == "errors is past its limit for <new>."
        # A rate needs two scrapes of its series, and a quantile needs commits between them.
        until(lambda: prometheus.query("stopwise_dead_letters_total"))
        site.produce([b"not JSON"])
        until(lambda: prometheus.query("stopwise_dead_letters_total == 2"))
        until(lambda: windows_have_closed(site, prometheus))

        promtool("check", "metrics", text=worker.get("/metrics")[1])
        rules = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
        assert {rule["health"] for rule in rules} == {"ok"}
        assert {rule["name"] for rule in rules if rule["state"] == "firing"} == {"StopwiseRejected"}
        in_rules = re.findall(r"(?:stopwise|process)_\w+", " ".join(alert["expr"] for alert in ALERTS))
        assert set(in_rules) <= set(prometheus.get("label/__name__/values"))

        chosen = {"__rate_interval": "1m"}
        for variable in GRAFANA["templating"]["list"][1:]:
            query = Template(variable["query"]).substitute(chosen)
            series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", query).groups()
            chosen[variable["name"]] = prometheus.get(f"label/{label}/values", **{"match[]": series})[0]
        queries = [target["expr"] for panel in GRAFANA["panels"] for target in panel.get("targets", [])]
        assert queries
        for query in queries:
            found = prometheus.query(Template(query).substitute(chosen))
            assert any(math.isfinite(value) for _, value in found), query
