"""Batch files, and ways to run them as a user does."""

import json

from ewsjf_ray.batches.records import ENDED
from tests.harness import wait_until
from tests.router.scripted_engine import MODEL

CHAT = "/v1/chat/completions"
HELLO = [{"role": "user", "content": "Hello"}]


def line(custom_id, url=CHAT, /, **body):
    return {"custom_id": custom_id, "method": "POST", "url": url, "body": body}


def scripted(name, content="Hello", **script):
    """A line that the scripted engines know by its `custom_id`."""
    messages = [{"role": "user", "content": content}]
    return line(name, model=MODEL, messages=messages, script={"name": name, **script})


def jsonl(lines):
    return b"".join(json.dumps(each).encode() + b"\n" for each in lines)


def submit(client, lines, window="24h", **options):
    content = lines if isinstance(lines, bytes) else jsonl(lines)
    file = client.files.create(file=("requests.jsonl", content), purpose="batch")
    return client.batches.create(
        input_file_id=file.id, endpoint=CHAT, completion_window=window, **options
    )


def wait_for(client, batch, condition, timeout=60):
    """Returns the batch once it meets the condition. Errors in between are borne."""
    from openai import APIError

    def met():
        try:
            state = client.batches.retrieve(batch.id)
        except APIError:
            return None
        return state if condition(state) else None

    return wait_until(met, timeout, f"a state of {batch.id}", every=0.03)


def ended(client, batch, timeout=60):
    return wait_for(client, batch, lambda state: state.status in ENDED, timeout)


def with_results(client, batch, count):
    return wait_for(client, batch, lambda state: state.request_counts.completed >= count)


def rows(client, file_id):
    """A file of results, by `custom_id`. None may come twice."""
    content = client.files.content(file_id).content if file_id else b""
    parsed = [json.loads(row) for row in content.splitlines()]
    by_id = {row["custom_id"]: row for row in parsed}
    assert len(by_id) == len(parsed)
    return by_id
