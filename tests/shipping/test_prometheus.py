"""Every query of the dashboard and the alerts, against a real Prometheus that scrapes the pod."""

import json
import re

import psutil
import pytest
import requests
import yaml

from tests.harness import Process, free_port, wait_until
from tests.shipping.manifests import ROOT, tool

DASHBOARD = json.loads((ROOT / "monitoring/dashboard.json").read_text())
(RULES,) = yaml.safe_load((ROOT / "monitoring/alerts.yaml").read_text())["spec"]["groups"]
VARIABLES = {"$namespace": ".*", "$application": "ewsjf", "$model": ".*"}
VARIABLES["$__rate_interval"] = "10m"
LABELS = {"length_class", "le", "outcome", "tenant", "kind", "queue", "engine", "result"}
LABELS |= {"class", "cause", "state"}


def relay_addresses(pod):
    return [
        f"127.0.0.1:{connection.laddr.port}"
        for replica in pod.replicas("Engine")
        for connection in psutil.Process(replica["pid"]).net_connections("tcp")
        if connection.status == psutil.CONN_LISTEN and 8100 <= connection.laddr.port < 8600
    ]


def chat(pod, words):
    body = {"messages": [{"role": "user", "content": "word " * words}], "stream": True}
    pod.post("/v1/chat/completions", json=body).raise_for_status()


@pytest.fixture(scope="module")
def query(pod, traffic, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prometheus")
    ray_job = {
        "job_name": "ray",
        "authorization": {"credentials": pod.ray.token},
        "static_configs": [{"targets": [f"127.0.0.1:{pod.ray.metrics_port}"]}],
    }
    vllm_job = {"job_name": "vllm", "static_configs": [{"targets": relay_addresses(pod)}]}
    config = {"global": {"scrape_interval": "2s"}, "scrape_configs": [ray_job, vllm_job]}
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"

    def query(expression):
        url = f"http://{address}/api/v1/query"
        reply = requests.get(url, params={"query": expression}, timeout=60)
        reply.raise_for_status()
        series = reply.json()["data"]["result"]
        return [(s["metric"], float(s["value"][1])) for s in series if s["value"][1] != "NaN"]

    def has_rates():
        for words in (10, 1000, 1000):
            chat(pod, words)
        return len(query("rate(ray_ewsjf_ttft_seconds_count[10m]) > 0")) == 2

    command = [tool("prometheus"), f"--web.listen-address={address}"]
    command += ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with Process(command, {}, folder / "log", cwd=folder):
        wait_until(has_rates, every=2)
        yield query


def test_every_panel_has_data_with_the_labels_of_its_legend(query):
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", []):
            expression = re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], target["expr"])
            series = wait_until(lambda e=expression: query(e), what=expression)
            for label in re.findall(r"{{(\w+)}}", target.get("legendFormat", "")):
                assert all(label in labels for labels, _ in series), panel["title"]


def test_the_dashboards_variables_find_the_application(query):
    for variable in DASHBOARD["templating"]["list"]:
        if match := re.fullmatch(r"label_values\((\w+), \w+\)", variable["query"]):
            assert [labels["application"] for labels, _ in query(match[1])] == ["ewsjf"]


@pytest.mark.parametrize("rule", RULES["rules"], ids=lambda rule: rule["alert"])
def test_every_alert_reads_a_real_series(query, rule):
    expression = rule["expr"].strip()
    measure = re.sub(r"^absent| (>|==) [\d.]+$", "", expression)
    assert measure != expression
    assert [labels["application"] for labels, _ in query(measure)] == ["ewsjf"]
    if rule["labels"]["severity"] == "critical":
        assert query(expression) == []


def test_counters_agree_with_the_router_and_start_at_zero(pod, query):
    status = pod.status()

    def value(selector):
        return round(sum(value for _, value in query(f"ray_ewsjf_{selector}")))

    completed = status["outcomes"]["completed"]
    wait_until(lambda: value('requests_total{outcome="completed"}') == completed)
    assert value('tokens_total{kind="output"}') == status["output_tokens"]
    assert value('tokens_total{kind="cached"}') == status["cached_prompt_tokens"] > 0
    assert value('slo_requests_total{result="missed"}') == status["slo"]["missed"] > 0
    assert value("guard_promotions_total") == status["guard_promotions"]
    assert [round(v) for _, v in query('ray_ewsjf_requests_total{outcome="engine_lost"}')] == [0]


def test_labels_are_the_documented_ones_and_so_are_the_names(query):
    series = [labels for labels, _ in query('{__name__=~"ray_ewsjf_.*"}')]
    ((rays_own, _),) = query("ray_ewsjf_waiting")
    assert {label for labels in series for label in labels} - set(rays_own) == LABELS
    names = {re.sub("^ray_ewsjf_|_(bucket|sum|count)$", "", s["__name__"]) for s in series}
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert {name for name in names if f"`{name}`" not in manual} == set()
