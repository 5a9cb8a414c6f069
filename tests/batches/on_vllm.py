"""A batch beside chat traffic on real vLLM, while the processes around it are killed.

`tests/engines/test_real_teams.py` calls this, as it already has vLLM behind two Routers.
"""

import threading
from contextlib import contextmanager, suppress

import openai
import psutil

from tests.batches.jobs import ended, line, rows, submit, wait_for
from tests.harness import wait_until

CAPITALS = {"France": "Paris", "Japan": "Tokyo", "Italy": "Rome"}
LINES = 24


def ask(model, country):
    question = {"role": "user", "content": f"What is the capital of {country}?"}
    return {"model": model, "messages": [question], "max_tokens": 10, "temperature": 0}


@contextmanager
def chatting(client, model):
    """Yields the list of answers so far. A call that meets a kill may fail."""
    answers, stop = [], threading.Event()

    def chat():
        while not stop.wait(2):
            with suppress(openai.APIError):
                reply = client.chat.completions.create(**ask(model, "France"))
                answers.append(reply.choices[0].message.content)

    thread = threading.Thread(target=chat)
    thread.start()
    try:
        yield answers
    finally:
        stop.set()
        thread.join()


def run_a_batch_through_kills(app, client, model):
    countries = {f"line-{number}": list(CAPITALS)[number % 3] for number in range(LINES)}
    with chatting(client, model) as answers:
        batch = submit(client, [line(name, **ask(model, each)) for name, each in countries.items()])
        state = wait_for(client, batch, lambda state: state.request_counts.completed, timeout=300)
        assert state.request_counts.completed < LINES
        victims = [app.replicas(deployment)[0]["pid"] for deployment in ("QueueManager", "Router")]
        for pid in victims:
            psutil.Process(pid).kill()
        batch = ended(client, batch, timeout=600)
        answered = len(answers)
        wait_until(lambda: len(answers) > answered)

    assert (batch.status, batch.error_file_id) == ("completed", None)
    output = rows(client, batch.output_file_id)
    assert output.keys() == countries.keys()
    for name, result in output.items():
        text = result["response"]["body"]["choices"][0]["message"]["content"]
        assert CAPITALS[countries[name]] in text
    assert all("Paris" in answer for answer in answers)
