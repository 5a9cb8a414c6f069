"""The Files and Batch APIs through the `openai` client, with a real worker process."""

import socket
from collections import Counter
from contextlib import contextmanager
from urllib.parse import urlsplit

import openai
import pytest
import requests

from tests.batches.jobs import (
    CHAT,
    HELLO,
    ended,
    jsonl,
    line,
    rows,
    scripted,
    submit,
    with_results,
)
from tests.batches.tenants import client_of
from tests.harness import wait_until
from tests.router.scripted_engine import MODEL


@contextmanager
def configured(app, **batches):
    def apply(user_config):
        for router in app.routers:
            app.run(router.configure(user_config))

    apply({"batches": batches})
    try:
        yield
    finally:
        apply({})


def test_lines_for_any_route_and_model_each_get_one_result(app, client, engines, fits_openai):
    good = [
        scripted("chat"),
        line("streamed", model="other", messages=HELLO, max_tokens=2, stream=True),
        line("text", "/v1/completions", model="other", prompt="Once", max_tokens=2),
        line("vector", "/v1/embeddings", model="other", input="Once"),
        line("response", "/v1/responses", model="other", input="Once", max_output_tokens=16),
        line("message", "/v1/messages", model="other", messages=HELLO, max_tokens=2),
    ]
    bad = [scripted("refused", status=400), line("unknown", model="none", messages=HELLO)]
    content = b"\xef\xbb\xbf" + jsonl(good + bad).replace(b"\n", b"\r\n\r\n")
    created = submit(client, content, metadata={"for": "<b>tëst</b>"})
    elsewhere = client_of(app, "alpha", router=1)
    batch = ended(elsewhere, created)

    assert (batch.status, batch.metadata) == ("completed", {"for": "<b>tëst</b>"})
    assert batch.request_counts.to_dict() == {"total": 8, "completed": 6, "failed": 2}
    assert batch.created_at <= batch.in_progress_at <= batch.finalizing_at <= batch.completed_at
    output, errors = rows(elsewhere, batch.output_file_id), rows(client, batch.error_file_id)
    bodies = {name: row["response"]["body"] for name, row in output.items()}
    assert bodies.keys() == {each["custom_id"] for each in good}
    assert bodies["streamed"]["object"] == "chat.completion"
    assert bodies["vector"]["data"][0]["embedding"]
    statuses = {name: row["response"]["status_code"] for name, row in errors.items()}
    assert statuses == {"refused": 400, "unknown": 404}
    assert len(engines.named("refused")) == 1
    usages = [body["usage"] for body in bodies.values()]
    prompt_tokens = sum(each.get("prompt_tokens") or each["input_tokens"] for each in usages)
    assert batch.usage.input_tokens == prompt_tokens
    billed = app.get("/ewsjf/usage").json()["usage"]
    assert {row["tenant"] for row in billed} == {"alpha"}
    assert sum(row["prompt_tokens"] for row in billed) >= prompt_tokens
    assert client.files.content(batch.input_file_id).content == content

    for state in (created, batch):
        fits_openai(state.to_dict(), "Batch")
    fits_openai(app.get("/v1/batches").json(), "ListBatchesResponse")
    fits_openai(app.get("/v1/files").json(), "ListFilesResponse")
    fits_openai(client.files.retrieve(batch.error_file_id).to_dict(), "OpenAIFile")
    fits_openai(client.files.delete(batch.input_file_id).to_dict(), "DeleteFileResponse")
    assert not (app.stored / "contents" / batch.input_file_id).exists()
    assert app.stored.stat().st_mode & 0o077 == 0


def test_a_file_with_a_bad_line_runs_none(client, engines, fits_openai):
    batch = ended(client, submit(client, jsonl([scripted("a")]) + b"\n{oops\n"))
    assert (batch.status, batch.output_file_id, engines.calls) == ("failed", None, [])
    assert [(each.line, each.code) for each in batch.errors.data] == [(3, "invalid_json_line")]
    fits_openai(batch.to_dict(), "Batch")
    with pytest.raises(openai.ConflictError, match="is failed"):
        client.batches.cancel(batch.id)


def test_a_tenant_sees_only_its_own(app, client, fits_openai):
    batch = ended(client, submit(client, [scripted("a")]))
    other = client_of(app, "bêta 团队")
    for call in (other.files.retrieve, other.files.content, other.files.delete):
        for file_id in (batch.input_file_id, batch.output_file_id, "../lock"):
            with pytest.raises(openai.NotFoundError):
                call(file_id)
    for call in (other.batches.retrieve, other.batches.cancel):
        with pytest.raises(openai.NotFoundError):
            call(batch.id)
    with pytest.raises(openai.NotFoundError):
        other.batches.create(
            input_file_id=batch.input_file_id, endpoint=CHAT, completion_window="24h"
        )
    assert list(other.batches.list()) == []
    claiming = {"Authorization": "Bearer key-1", "x-ewsjf-tenant": "alpha"}
    empty = app.get("/v1/files", headers=claiming).json()
    assert empty["data"] == []
    fits_openai(empty, "ListFilesResponse")
    assert app.get("/v1/files", headers={}).status_code == 401
    worker = f"http://127.0.0.1:{app.run(app.manager.batches.port())}"
    assert requests.get(f"{worker}/v1/files", headers=claiming).status_code == 403


def test_lists_are_paged_even_while_their_files_are_deleted(app):
    client = client_of(app, "hoarder")
    names = [f"naïve; 数据 {number}.jsonl" for number in range(5)]
    for name in names:
        client.files.create(file=(name, b"{}"), purpose="batch")
    assert [file.filename for file in client.files.list(order="asc", limit=2)] == names
    assert list(client.files.list(purpose="batch_output")) == []
    assert len([client.files.delete(file.id) for file in client.files.list(limit=2)]) == 5
    assert list(client.files.list()) == []


def test_bad_calls_are_refused_by_name_and_store_nothing(app, client):
    file = client.files.create(
        file=b"{}", purpose="batch", expires_after={"anchor": "created_at", "seconds": 3600}
    )
    assert file.expires_at == file.created_at + 3600
    stored = set(app.stored.rglob("*"))
    asked = {"input_file_id": file.id, "endpoint": CHAT, "completion_window": "24h"}
    form = {"content-type": "multipart/form-data; boundary=b"} | app.headers
    cut = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n{}'
    soon = {"purpose": "batch", "expires_after[anchor]": "created_at", "expires_after[seconds]": 1}
    for path, options, words in [
        ("files", {"files": {"file": b"{}"}, "data": {"purpose": "vision"}}, "purpose"),
        ("files", {"files": {"purpose": (None, "batch")}}, "no part named file"),
        ("files", {"files": {"file": b"{}"}, "data": soon}, "seconds"),
        ("files", {"json": {}}, "multipart"),
        ("files", {"data": cut, "headers": form}, "cut short"),
        ("files", {"data": b"", "headers": form}, "malformed"),
        ("batches", {"data": b"{"}, "JSON"),
        ("batches", {"json": asked | {"endpoint": "/v1/videos"}}, "endpoint"),
        ("batches", {"json": asked | {"completion_window": "soon"}}, "completion_window"),
        ("batches", {"json": asked | {"metadata": {"a": "b" * 513}}}, "metadata"),
    ]:
        reply = app.post(f"/v1/{path}", **options)
        assert (reply.status_code, words in reply.text) == (400, True), reply.text
    assert app.get("/v1/batches?limit=0").status_code == 400
    url = urlsplit(app.url)
    with socket.create_connection((url.hostname, url.port)) as connection:
        head = "POST /v1/files HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer key-0\r\n"
        connection.sendall(f"{head}Content-Length: 220000000\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 413")
    assert set(app.stored.rglob("*")) == stored


def test_a_cancelled_batch_stops_its_engines_and_accounts_for_every_line(app, client, engines):
    lines = [scripted(f"held-{number}", hold_at=0) for number in range(400)]
    batch = submit(client, lines)
    wait_until(lambda: len(engines.open_calls()) >= 2)
    client.files.delete(batch.input_file_id)
    first = engines.open_calls()[0].name
    engines.released.add(first)
    with_results(client, batch, 1)
    status = app.status()
    assert 64 <= status["waiting"] <= 2 * 64
    assert status["routers"] == 2
    shown = wait_until(lambda: app.status()["batches"]["list"])
    assert [(each["id"], each["total"]) for each in shown] == [(batch.id, 400)]
    others = app.get("/ewsjf/status", headers={"Authorization": "Bearer key-1"}).json()
    assert others["batches"]["list"] == []
    assert 0 < wait_until(lambda: app.manager.models[MODEL].pool.batch_pressure) <= 1

    assert client.batches.cancel(batch.id).status in ("cancelling", "cancelled")
    batch = ended(client, batch)
    assert batch.status == "cancelled"
    assert list(rows(client, batch.output_file_id)) == [first]
    errors = rows(client, batch.error_file_id)
    assert Counter(row["error"]["code"] for row in errors.values()) == {"batch_cancelled": 399}
    assert first not in errors
    wait_until(lambda: not engines.open_calls() and not app.status()["waiting"])
    wait_until(lambda: not (app.stored / "contents" / batch.input_file_id).exists())


@pytest.mark.slow
def test_the_cap_expiry_and_the_switch_follow_user_config(app):
    client = client_of(app, "hoarder")

    def refuses():
        reply = app.post(
            "/v1/files",
            files={"file": b"x" * 10_000_000, "purpose": (None, "batch")},
            headers={"Authorization": "Bearer key-3"},
        )
        return reply.status_code == 400 and "may store 5,000 bytes" in reply.text

    with configured(app, max_tenant_bytes=5000, keep="3s"):
        wait_until(refuses)
        for file in client.files.list():
            client.files.delete(file.id)
        batch = ended(client, submit(client, [scripted("a")]))
        ids = (batch.id, batch.input_file_id, batch.output_file_id)
        wait_until(lambda: not any(path.stem in ids for path in app.stored.rglob("*")))
        assert list(client.batches.list()) == list(client.files.list()) == []
    with configured(app, enabled=False):
        with pytest.raises(openai.NotFoundError, match=r"batches\.enabled"):
            client.files.list()
        wait_until(lambda: app.manager.batches.process is None)
    assert list(client.files.list()) == []
