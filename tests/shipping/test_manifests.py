import copy
import os
import re
import shutil

import jsonschema
import kubernetes_validate
import pytest
import ray
import yaml
from ray.serve.schema import ServeDeploySchema

from ewsjf_ray.config import load_settings
from ewsjf_ray.engines.layout import settle
from ewsjf_ray.simulation.profiles import load_profile
from tests.shipping.manifests import (
    OVERLAYS,
    ROOT,
    container,
    groups,
    in_the_image,
    only,
    render,
    serve_config,
)

KUBERNETES_VERSIONS = ["1.30", "1.37"]
GPU_OVERLAYS = [overlay for overlay in OVERLAYS if "a100" in overlay]
each_overlay = pytest.mark.parametrize("overlay", OVERLAYS)


def close(schema):
    """A cluster drops unknown fields of a custom resource in silence. This refuses them."""
    if "properties" in schema and not schema.get("x-kubernetes-preserve-unknown-fields"):
        schema.setdefault("additionalProperties", False)
    children = [schema.get("items"), schema.get("additionalProperties")]
    for child in [*children, *schema.get("properties", {}).values()]:
        if isinstance(child, dict):
            close(child)
    return schema


@pytest.fixture(scope="module")
def ray_service_validator(test_data):
    path = test_data / "kuberay/ray.io_rayservices.yaml"
    versions = yaml.load(path.read_text(), yaml.CSafeLoader)["spec"]["versions"]
    (schema,) = (v["schema"]["openAPIV3Schema"] for v in versions if v["name"] == "v1")
    return jsonschema.Draft4Validator(close(schema))


def settings_of(overlay):
    (application,) = serve_config(overlay)["applications"]
    return load_settings(application["args"])


def templates(overlay):
    return [group["template"] for group in groups(overlay)]


def job_template():
    return only("tune-job", "Job")["spec"]["template"]


@each_overlay
def test_ray_service_fits_kuberays_schema(overlay, ray_service_validator):
    ray_service_validator.validate(only(overlay, "RayService"))


def test_a_misspelt_field_is_refused(ray_service_validator):
    service = copy.deepcopy(only("overlays/a100", "RayService"))
    (workers,) = service["spec"]["rayClusterConfig"]["workerGroupSpecs"]
    container(workers["template"])["livenessProbe"]["periodSecond"] = 1
    with pytest.raises(jsonschema.ValidationError, match="periodSecond"):
        ray_service_validator.validate(service)


@pytest.mark.parametrize("version", KUBERNETES_VERSIONS)
@pytest.mark.parametrize("folder", [*OVERLAYS, "tune-job", "monitoring"])
def test_resources_fit_kubernetes_schemas(folder, version):
    for resource in render(folder):
        assert resource["metadata"]["namespace"] == "ewsjf"
        if resource["kind"] == "RayService":
            for template in templates(folder):
                pod = {"apiVersion": "v1", "kind": "Pod", **template}
                kubernetes_validate.validate(pod, version, strict=True)
        elif resource["apiVersion"] != "monitoring.coreos.com/v1":
            kubernetes_validate.validate(resource, version, strict=True)


@each_overlay
def test_serve_config_is_valid_and_keeps_its_state_on_a_volume(overlay):
    ServeDeploySchema.model_validate(serve_config(overlay))
    settings = settings_of(overlay)
    load_profile(settings.engine.profile)
    assert settings.tuning.every

    head, *workers = groups(overlay)
    mounts = {m["mountPath"]: m["name"] for m in container(head["template"])["volumeMounts"]}
    volumes = {volume["name"]: volume for volume in head["template"]["spec"]["volumes"]}
    assert "persistentVolumeClaim" in volumes[mounts[settings.state_dir]]
    assert all(worker["rayStartParams"]["num-cpus"] == "0" for worker in workers)


@pytest.mark.parametrize("overlay", GPU_OVERLAYS)
def test_engines_use_exactly_the_workers_gpus(overlay):
    # KubeRay deploys as soon as the head, which has no GPU, is ready.
    engine = settle(settings_of(overlay).engine, [0])
    _, worker = templates(overlay)
    assert engine.backend == "vllm"
    assert engine.replicas * engine.gpus == 4
    assert container(worker)["resources"]["limits"]["nvidia.com/gpu"] == "4"
    relays = [p["containerPort"] for p in container(worker)["ports"] if "vllm" in p["name"]]
    assert relays == list(range(8100, 8100 + engine.replicas))
    assert only(overlay, "RayService")["spec"]["upgradeStrategy"] == {"type": "None"}


@each_overlay
def test_every_grace_period_outlasts_a_drain(overlay):
    settings = settings_of(overlay)
    environment = only(overlay, "ConfigMap")["data"]
    delays = [
        only(overlay, "RayService")["spec"]["rayClusterDeletionDelaySeconds"],
        int(environment["RAY_SERVE_HAPROXY_HARD_STOP_AFTER_S"]),
        *(template["spec"]["terminationGracePeriodSeconds"] for template in templates(overlay)),
    ]
    assert min(delays) > settings.engine.drain_timeout
    assert (
        int(environment["RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S"]) == settings.engine.drain_timeout
    )


def test_serve_runs_in_the_same_mode_as_under_the_starter_config():
    starter = yaml.safe_load((ROOT / "serve_config.yaml").read_text())
    mode = starter["controller_options"]["runtime_env"]["env_vars"]
    environment = only("overlays/a100", "ConfigMap")["data"]
    assert dict(mode.items() - environment.items()).keys() == {"RAY_SERVE_HAPROXY_RETRY_ON"}
    assert os.access(in_the_image(environment["RAY_SERVE_HAPROXY_BINARY_PATH"]), os.X_OK)


@pytest.mark.parametrize("overlay", GPU_OVERLAYS)
def test_two_routers_run_apart_with_both_keys_under_a_disruption_budget(overlay):
    (application,) = serve_config(overlay)["applications"]
    assert settings_of(overlay).router.replicas == 2
    assert application["deployments"] == [{"name": "Router", "max_replicas_per_node": 1}]
    for template in templates(overlay):
        assert {"EWSJF_API_KEY", "EWSJF_ADMIN_KEY"} <= {
            e["name"] for e in container(template)["env"]
        }
    budget = only(overlay, "PodDisruptionBudget")["spec"]["selector"]["matchLabels"]
    cluster = only(overlay, "RayService")["spec"]["rayClusterConfig"]
    assert ("ray.io/node-type" in budget) != ("gcsFaultToleranceOptions" in cluster)


def test_pods_are_evicted_one_at_a_time_however_many_there_are(tmp_path):
    (budget,) = (r for r in render("overlays/a100") if r["metadata"]["name"] == "ewsjf-workers")
    assert budget["spec"]["minAvailable"] == groups("overlays/a100")[1]["replicas"] - 1

    changed = shutil.copytree(ROOT / "k8s", tmp_path / "k8s")
    workers = changed / "gpu-worker/worker-group.yaml"
    workers.write_text(workers.read_text().replace("eplicas: 1", "eplicas: 3"))
    rendered = render(changed / "overlays/a100-fault-tolerant")
    (budget,) = (resource for resource in rendered if resource["kind"] == "PodDisruptionBudget")
    assert budget["spec"]["minAvailable"] == 3


def test_the_overlay_for_existing_pods_follows_its_headless_service():
    service = only("overlays/existing-vllm", "Service")
    name, namespace = service["metadata"]["name"], service["metadata"]["namespace"]
    (port,) = service["spec"]["ports"]
    assert service["spec"]["clusterIP"] == "None"
    urls = settings_of("overlays/existing-vllm").engine.urls
    assert urls == [f"dns+http://{name}.{namespace}.svc:{port['port']}"]


@each_overlay
def test_pods_are_restricted_and_match_the_image(overlay):
    dockerfile = (ROOT / "k8s/Dockerfile").read_text()
    for template in [*templates(overlay), job_template()]:
        pod, own = template["spec"]["securityContext"], container(template)["securityContext"]
        assert pod["runAsNonRoot"]
        assert pod["seccompProfile"] == {"type": "RuntimeDefault"}
        assert own["allowPrivilegeEscalation"] is False
        assert own["capabilities"] == {"drop": ["ALL"]}
        assert f"USER {pod['runAsUser']}:{pod['runAsGroup']}" in dockerfile
        assert f"-t {container(template)['image']} " in dockerfile
    ray_version = only(overlay, "RayService")["spec"]["rayClusterConfig"]["rayVersion"]
    assert ray_version.split(".")[:2] == ray.__version__.split(".")[:2]


@each_overlay
def test_every_reference_resolves(overlay):
    rendered = {(resource["kind"], resource["metadata"]["name"]) for resource in render(overlay)}
    manual = (ROOT / "docs/kubernetes.md").read_text().replace("\\\n", "")
    for template in [*templates(overlay), job_template()]:
        own, volumes = container(template), template["spec"]["volumes"]
        assert {m["name"] for m in own["volumeMounts"]} == {volume["name"] for volume in volumes}
        for claim in (v["persistentVolumeClaim"] for v in volumes if "persistentVolumeClaim" in v):
            assert ("PersistentVolumeClaim", claim["claimName"]) in rendered
        for source in own.get("envFrom", []):
            assert ("ConfigMap", source["configMapRef"]["name"]) in rendered
        for secret in (e["valueFrom"]["secretKeyRef"] for e in own["env"] if "valueFrom" in e):
            assert re.search(f"generic {secret['name']} .*literal={secret['key']}=", manual)


@each_overlay
def test_only_inference_is_published_and_prometheus_reaches_the_rest(overlay):
    policy = only(overlay, "NetworkPolicy")["spec"]
    monitor = only("monitoring", "PodMonitor")["spec"]
    assert [rule["ports"] for rule in policy["ingress"] if "from" not in rule] == [[{"port": 8000}]]

    (scrapes,) = (rule for rule in policy["ingress"] if "monitoring" in str(rule.get("from")))
    open_ports = {
        port for p in scrapes["ports"] for port in range(p["port"], p.get("endPort", p["port"]) + 1)
    }
    scraped = {endpoint["port"] for endpoint in monitor["podMetricsEndpoints"]}
    for template in templates(overlay):
        labels = template["metadata"]["labels"].items()
        assert policy["podSelector"]["matchLabels"].items() <= labels
        assert monitor["selector"]["matchLabels"].items() <= labels
        for port in container(template)["ports"]:
            assert (port["name"] in scraped) == (port["containerPort"] in open_ports)
