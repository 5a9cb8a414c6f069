"""Adding, draining and removing external engines while the application runs."""

import json
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme
from typer.testing import CliRunner

from ewsjf_ray.cli.main import app as cli
from tests.engines.faulty_server import (
    ADMIN,
    FaultyServer,
    becomes,
    call,
    is_whole,
    listed,
    name_for,
    restart_manager,
    serving,
)
from tests.harness import wait_until

pytestmark = pytest.mark.usefixtures("quick_polls")
PATH = "/ewsjf/engines"


def ewsjf_engines(app, *words):
    return CliRunner().invoke(cli, ["engines", *words, "--url", app.url])


def test_engines_are_added_drained_and_removed_and_that_survives_a_restart(tmp_path):
    with serving(tmp_path, {}) as (app, first), FaultyServer() as added, FaultyServer() as drained:
        stream = call(app, 40, stream=True)
        for server in (added, drained):
            listing = json.loads(ewsjf_engines(app, "add", f"{server.url}/v1", "--json").stdout)
            assert {engine["state"] for engine in listing["engines"]} == {"ready"}
        assert ewsjf_engines(app, "drain", listed(app)[drained.url]["id"]).exit_code == 0
        assert "an admin has drained it" in " ".join(ewsjf_engines(app, "--json").stdout.split())
        assert ewsjf_engines(app, "remove", first.url, "--wait").exit_code == 0
        assert not first.running
        assert is_whole(stream, 40)

        restart_manager(app)
        expected = {added.url: "ready", drained.url: "draining"}
        wait_until(lambda: {url: e["state"] for url, e in listed(app).items()} == expected)
        assert all(call(app).ok for _ in range(4))
        assert (len(first.calls), len(added.calls), len(drained.calls)) == (1, 4, 0)
        assert f"removed by an admin: {first.url}" in " ".join(ewsjf_engines(app).output.split())

        for server in (first, drained):
            app.post(PATH, json={"url": server.url}, headers=ADMIN).raise_for_status()
            becomes(app, server, "ready")


def test_a_drain_ends_at_its_timeout_and_the_call_goes_elsewhere(tmp_path):
    with (
        serving(tmp_path, {"frozen": True}, drain_timeout=0.2) as (app, stuck),
        FaultyServer() as spare,
        ThreadPoolExecutor() as pool,
    ):
        held = pool.submit(call, app)
        wait_until(lambda: stuck.running)
        app.post(PATH, json={"url": spare.url}, headers=ADMIN)
        becomes(app, spare, "ready")
        app.request("DELETE", PATH, params={"url": stuck.url}, headers=ADMIN)
        assert held.result().ok
        assert len(spare.calls) == 1


def test_user_config_changes_the_urls(tmp_path):
    with serving(tmp_path, {}) as (app, old), FaultyServer() as new:
        app.run(app.routers[0].configure({"engine": {"urls": [new.url]}}))
        becomes(app, new, "ready")
        wait_until(lambda: old.url not in listed(app))


def test_a_dns_url_follows_every_address_of_its_name(tmp_path, monkeypatch):
    pods = []
    service = name_for(pods, monkeypatch)
    url = f"dns+http://{service}"
    with FaultyServer() as one, FaultyServer() as two, serving(tmp_path, urls=[url]) as (app,):
        assert "has no address" in listed(app)[url]["cause"]
        pods.append(one)
        becomes(app, one, "ready")
        stream = call(app, 30, stream=True)
        assert one.calls[0]["host"] == service

        pods[:] = [two]
        becomes(app, two, "ready")
        assert is_whole(stream, 30)
        wait_until(lambda: listed(app).keys() == {two.url})
        removal = app.request("DELETE", PATH, params={"url": two.url}, headers=ADMIN)
        assert removal.status_code == 409


def test_each_address_of_an_https_name_must_have_that_names_certificate(ray_cluster, tmp_path):
    def certified_as(name):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert(name).configure_cert(context)
        return FaultyServer(tls=context)

    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with certified_as("localhost") as right, certified_as("other.test") as wrong:
        urls = [f"dns+https://localhost:{server.port}" for server in (right, wrong)]
        args = {"engine": {"backend": "external", "urls": urls}}
        env = {"SSL_CERT_FILE": str(tmp_path / "ca.pem")}
        with ray_cluster.serve(args, env=env, wait=False) as app:
            wait_until(lambda: app.engine_ids())
            assert is_whole(call(app, 3, stream=True), 3)
            (down,) = app.status()["engines_down"]
    assert down["url"] == f"https://127.0.0.1:{wrong.port}"
    assert "certificate is not valid for 'localhost'" in down["cause"]


def test_wrong_changes_are_refused_and_no_password_is_shown(tmp_path):
    with serving(tmp_path, urls=[]) as (app,), FaultyServer() as server:
        assert app.post(PATH, json={"url": server.url}).status_code == 401
        for url in ("ftp://a", "a:80", "http://", "http://a:b", "http://a/?x", "http://a\r\nb", 7):
            assert app.post(PATH, json={"url": url}, headers=ADMIN).status_code == 400, url
        assert app.request("DELETE", PATH, headers=ADMIN).status_code == 400
        assert ewsjf_engines(app, "remove", server.url).exit_code == 1

        with_password = server.url.replace("//", "//me:secret@")
        assert "secret" not in app.post(PATH, json={"url": with_password}, headers=ADMIN).text
        becomes(app, server, "ready")
        assert "secret" not in json.dumps(app.status())
        assert ewsjf_engines(app, "remove", server.url).exit_code == 0


@pytest.mark.parametrize("content", [b"", b'{"format_version": 2}'])
def test_damaged_files_stop_nothing_are_named_and_are_kept(tmp_path, content):
    for name in ("adapters.json", "engines.json"):
        (tmp_path / name).write_bytes(content)
    with serving(tmp_path, {}) as (app, server):
        assert call(app).ok
        assert "engines.json cannot be read" in app.status()["state_errors"][0]
        assert ewsjf_engines(app, "drain", server.url).exit_code == 0
        assert (tmp_path / "engines.json.damaged").read_bytes() == content
        (left,) = app.status()["state_errors"]
        assert "adapters.json" in left
