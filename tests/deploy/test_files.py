"""What the deployment files must agree on with each other and with the code."""

import runpy

import yaml

from stopwise.operators.core import methods
from stopwise.pipeline.config.load import load_config
from stopwise.pipeline.hosts.distributed.worker import _STOP_SECONDS
from tests.shared import ROOT

DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]


def manifest(file, kind):
    documents = yaml.safe_load_all((DEPLOY / "kubernetes" / file).read_text())
    return next(document for document in documents if document["kind"] == kind)


def test_the_image_compiles_every_method():
    assert load_config(str(DEPLOY / "image/warm/methods.toml")).monitors
    assert load_config(str(DEPLOY / "image/warm/experiments.toml")).experiments
    usual = runpy.run_path(str(DEPLOY / "image/warm.py"))["usual"]
    assert [cls.__name__ for cls in methods() if not list(usual(cls))] == []  # each needs an example


def test_compose_publishes_on_loopback_and_mounts_files_that_exist():
    for service in COMPOSE.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for volume in service.get("volumes", []):
            source = volume.removeprefix("${STOPWISE_CONFIG:-").split(":")[0].rstrip("}")
            assert "/" not in source or (DEPLOY / "compose" / source).is_file()


def test_a_worker_is_given_the_time_that_it_needs_to_stop():
    pod = manifest("worker.yaml", "Deployment")["spec"]["template"]["spec"]
    assert pod["terminationGracePeriodSeconds"] > sum(_STOP_SECONDS.values())
    assert int(COMPOSE["worker"]["stop_grace_period"].removesuffix("s")) > sum(_STOP_SECONDS.values())


def test_the_kubernetes_configuration_is_valid():
    assert load_config(str(DEPLOY / "kubernetes/stopwise.toml")).monitors


def test_the_rollout_templates_address_the_dashboard_s_service():
    service = manifest("dashboard.yaml", "Service")
    namespace = manifest("kustomization.yaml", "Kustomization")["namespace"]
    url = f"http://{service['metadata']['name']}.{namespace}.svc:{service['spec']['ports'][0]['port']}"
    for template in ("argo/analysis-template.yaml", "flagger/canary.yaml"):
        assert url in (DEPLOY / template).read_text()
