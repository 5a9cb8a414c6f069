import asyncio
from unittest.mock import AsyncMock

import pytest
import requests

from ewsjf_ray.config import AccessSettings, load_settings
from ewsjf_ray.models import overridden
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.router.access import Access
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.serve_proxy import check_proxy, waiting_capacity
from tests.harness import wait_until
from tests.harness.in_process import in_process


@pytest.fixture(autouse=True)
def no_keys(monkeypatch):
    for name in ("EWSJF_API_KEY", "EWSJF_ADMIN_KEY", "TEAM_KEY"):
        monkeypatch.delenv(name, raising=False)


def client(**headers):
    pairs = [(name.replace("_", "-").encode(), value.encode()) for name, value in headers.items()]
    return Client({"method": "GET", "path": "/", "headers": pairs}, None, None)


def test_overrides_keep_what_they_do_not_name():
    deployed = load_settings({"limits": {"max_wait": "5s", "max_waiting": 7}})
    limits = overridden(deployed, {"limits": {"max_wait": "1m"}}).limits
    assert (limits.max_wait, limits.max_waiting) == (60, 7)


def test_a_setting_that_needs_a_restart_is_refused_by_name():
    with pytest.raises(ValueError, match=r"engine\.replicas, state_dir: can be set only in args"):
        overridden(load_settings({}), {"engine": {"replicas": 2}, "state_dir": "other"})


def test_a_key_whose_variable_is_missing_is_refused_by_name():
    with pytest.raises(ValueError, match=r"access\.keys\.0\.env: TEAM_KEY is not set"):
        Access(AccessSettings(keys=[{"env": "TEAM_KEY"}]))


def test_revoking_the_last_key_leaves_the_api_closed(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("TEAM_KEY", "secret")
    with in_process({"state_dir": str(tmp_path)}) as app:
        assert app.get("/ewsjf/status").ok
        for user_config in ({"access": {"keys": [{"env": "TEAM_KEY"}]}}, {}):
            app.run(app.routers[0].configure(user_config))
        wait_until(lambda: app.routers[0].tickets.state.keys_revoked)
        app.run(app.add_router())
        for url in app.urls:
            for headers in ({}, {"x-api-key": "secret"}):
                assert requests.get(f"{url}/ewsjf/status", headers=headers).status_code == 401
    assert "The API stays closed" in caplog.text


def test_the_admin_routes_are_off_without_the_admin_key():
    with pytest.raises(RequestError, match="off until EWSJF_ADMIN_KEY is set"):
        Access(AccessSettings()).require_admin(client(authorization="Bearer "))


def test_a_key_from_a_file_works_without_its_line_break(monkeypatch):
    monkeypatch.setenv("TEAM_KEY", "from-a-file\n")
    keys = [{"env": "TEAM_KEY", "gateway": True}]
    caller = client(x_api_key="from-a-file", x_llm_d_inference_fairness_id="anyone")
    assert Access(AccessSettings(keys=keys)).context(caller).tenant == "anyone"


def test_no_more_may_wait_than_haproxy_has_connections(monkeypatch):
    monkeypatch.setenv("RAY_SERVE_ENABLE_HA_PROXY", "1")
    monkeypatch.setenv("RAY_SERVE_HAPROXY_MAXCONN", "1000")
    assert waiting_capacity() == 950


def test_with_20000_open_files_no_more_may_wait_than_the_7984_that_haproxy_holds(monkeypatch):
    monkeypatch.setenv("RAY_SERVE_ENABLE_HA_PROXY", "1")
    monkeypatch.setenv("RAY_SERVE_HAPROXY_MAXCONN", "0")
    monkeypatch.setattr("resource.getrlimit", lambda _: (1024, 20_000))
    assert 7000 < waiting_capacity() < 7984


def test_haproxys_admin_socket_is_closed_to_other_users(monkeypatch, tmp_path):
    monkeypatch.setenv("RAY_SERVE_ENABLE_HA_PROXY", "1")
    monkeypatch.setenv("RAY_SERVE_HAPROXY_SOCKET_PATH", str(tmp_path / "admin.sock"))
    (tmp_path / "node").mkdir(mode=0o755)
    check_proxy("node")
    assert (tmp_path / "node").stat().st_mode & 0o777 == 0o700


def test_a_proxy_that_fails_to_deliver_the_body_counts_as_a_hang_up():
    scope = {"method": "POST", "path": "/", "headers": []}
    caller = Client(scope, AsyncMock(side_effect=RuntimeError), None)
    with pytest.raises(RequestError, match="hung up"):
        asyncio.run(caller.read_body(limit=1))
