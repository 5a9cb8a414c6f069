"""One deployed application, as its users and its operator see it."""

from pathlib import Path

import psutil
import requests
import yaml

from tests.harness.processes import HOST, free_port, is_alive, wait_until

SHIPPED_CONFIG = Path(__file__).parents[2] / "serve_config.yaml"
TEST_ARGS = {"engine": {"backend": "simulated"}, "tuning": {"every": None}}
_SERVE_PORTS = (
    "RAY_SERVE_HAPROXY_STATS_PORT",
    "RAY_SERVE_HAPROXY_METRICS_PORT",
    "RAY_SERVE_FALLBACK_PROXY_HTTP_PORT",
    "RAY_SERVE_FALLBACK_PROXY_GRPC_PORT",
)


def merged(base, changes):
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: merged(base.get(key), value) for key, value in changes.items()}


def serve_config(args=None):
    """The shipped config on free ports. Given `args`, it runs those over TEST_ARGS."""
    config = yaml.safe_load(SHIPPED_CONFIG.read_text())
    config["http_options"] = {"host": HOST, "port": free_port()}
    ports = {name: str(free_port()) for name in _SERVE_PORTS}
    config = merged(config, {"controller_options": {"runtime_env": {"env_vars": ports}}})
    if args is not None:
        config["applications"][0]["args"] = args = merged(TEST_ARGS, args)
        if "models" in args:
            del args["engine"]
    return config


class DeployFailed(Exception):
    pass


class Caller:
    """Needs `url`, `headers` and `api_key`."""

    def get(self, path, **options):
        return self.request("GET", path, **options)

    def post(self, path, **options):
        return self.request("POST", path, **options)

    def request(self, method, path, **options):
        options = {"headers": self.headers, "timeout": 120} | options
        return requests.request(method, self.url + path, **options)

    def openai(self):
        from openai import OpenAI

        return OpenAI(base_url=f"{self.url}/v1", api_key=self.api_key or "none", max_retries=0)

    def status(self):
        response = self.get("/ewsjf/status", timeout=20)
        response.raise_for_status()
        return response.json()

    def engine_ids(self):
        return {engine["id"] for engine in self.status()["engines"] if not engine["draining"]}


class Application(Caller):
    """`ray` is the RayInstance that it runs on, and `config` its entry under `applications`."""

    def __init__(self, ray, config, api_key=None):
        self.ray = ray
        self.config = config
        self.name = config["name"]
        self.url = ray.url + config["route_prefix"].rstrip("/")
        self.api_key = api_key
        self.headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}

    @property
    def state_dir(self):
        return self.ray.cwd / self.config["args"].get("state_dir", "ewsjf_state")

    def details(self):
        """Serve's own account of it, from which `serve status` is printed."""
        return self.ray.serve_details()["applications"].get(self.name, {})

    def replicas(self, deployment, state="RUNNING"):
        """Each has a `replica_id` (an engine's id), a `pid` and a `node_id`."""
        replicas = self.details().get("deployments", {}).get(deployment, {}).get("replicas", [])
        return [replica for replica in replicas if replica["state"] == state]

    def engine_server(self, engine_id):
        """The psutil.Process of that engine's vLLM or simulated server."""
        replicas = (each for name in self.details()["deployments"] for each in self.replicas(name))
        (pid,) = (replica["pid"] for replica in replicas if replica["replica_id"] == engine_id)
        children = filter(is_alive, psutil.Process(pid).children())
        return next(child for child in children if "--port" in child.cmdline())

    def redeploy(self, **entry):
        """What `serve deploy` does once these keys of its entry have been replaced."""
        self.config = self.config | entry
        self.ray.deploy(self)

    def set_user_config(self, user_config):
        self.redeploy(deployments=[{"name": "Router", "user_config": user_config}])

    def wait_until_ready(self, timeout=600):
        """Serve runs this very config, and every engine is in service."""
        wait_until(self._is_running, timeout, f"{self.name} to run", every=0.5)
        args, deployments = self.config["args"], self.details()["deployments"]
        engines = sum(len(each.get("urls", ())) for each in args.get("models") or [args["engine"]])
        engines += sum(len(self.replicas(name)) for name in deployments if "Engine" in name)
        wait_until(lambda: len(self.engine_ids()) >= engines, what="the engines to join")

    def _is_running(self):
        self.ray.head.check_running()
        details = self.details()
        deployed = details.get("deployed_app_config") or {}
        if any(deployed.get(key) != self.config.get(key) for key in ("args", "runtime_env")):
            return False
        if details["status"] == "DEPLOY_FAILED":
            messages = [deployment["message"] for deployment in details["deployments"].values()]
            raise DeployFailed("\n".join([details["message"], *messages]))
        return details["status"] == "RUNNING"
