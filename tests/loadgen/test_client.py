import asyncio
import time
from dataclasses import replace

import pytest
from aiohttp import web

from ewsjf_ray.loadgen.client import Options, Replay, replay
from ewsjf_ray.loadgen.prompts import PromptForm, Prompts
from ewsjf_ray.loadgen.report import Report
from ewsjf_ray.loadgen.server import Server, root_url
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.workloads.trace import Trace, TraceRequest

ONE = Trace([TraceRequest(0, 10, 2)])
TOKEN = {"choices": [{"text": "a"}]}


def report(scripted, trace=ONE, options=None, **server):
    return Report.of(asyncio.run(replay(trace, Server(scripted.url, "m", **server), options)))


@pytest.mark.parametrize("form", [PromptForm.TOKENS, PromptForm.TEXT])
def test_prompts_are_exact_and_share_only_what_the_trace_shares(form):
    def tokens(prompts, index, length, blocks=()):
        prompt = prompts.fields(index, TraceRequest(0, length, 1, blocks))["prompt"]
        prompt = prompt.split() if isinstance(prompt, str) else prompt
        assert len(prompt) == length
        return prompt

    def whole_blocks_shared(one, other):
        return [a == b for a, b in zip(one, other, strict=False)].index(False) // 16

    run = Prompts(form, block_tokens=16)
    first = tokens(run, 0, 70, (1, 2, 3))
    assert whole_blocks_shared(first, tokens(run, 1, 70, (1, 2, 3))) == 3
    assert whole_blocks_shared(first, tokens(run, 2, 45, (1, 2, 9))) == 2
    assert whole_blocks_shared(tokens(run, 3, 70), tokens(run, 4, 70)) == 0
    assert whole_blocks_shared(first, tokens(Prompts(form, 16), 0, 70, (1, 2, 3))) == 0


def test_no_request_waits_for_another_to_end(scripted):
    everyone = asyncio.Barrier(300)

    async def answer(request, body):
        await everyone.wait()
        return await scripted.in_full(request, body)

    scripted.answer = answer
    assert report(scripted, Trace(ONE.requests * 300)).summary.completed == 300


def test_a_request_is_sent_and_judged_in_its_recorded_class(scripted):
    trace = Trace([TraceRequest(0, 10, 2, priority=Priority.BATCH)])
    run = asyncio.run(replay(trace, Server(scripted.url, "m")))
    assert scripted.headers[0]["x-ewsjf-priority"] == "batch"
    assert Report.of(run, Slo(ttft=60)).slo_attainment is None


def test_no_request_leaves_early(scripted):
    trace = Trace([TraceRequest(5 + 0.1 * number, 10, 1) for number in range(4)])
    calls = asyncio.run(replay(trace, Server(scripted.url))).calls
    for number, call in enumerate(calls):
        assert call.sent_at - calls[0].due_at > 0.1 * number - 0.002


def test_overdue_requests_do_not_wait_a_turn_of_the_loop_each(scripted):
    async def turns_until_all_are_sent():
        run = Replay(Trace(ONE.requests * 200), Server(scripted.url))
        running, turns = asyncio.create_task(run.run()), 0
        while len(run.calls) < 200 and not running.done():
            await asyncio.sleep(0)
            turns += 1
        await running
        return turns

    assert asyncio.run(turns_until_all_are_sent()) < 100


def test_a_chats_role_is_not_its_first_token(scripted):
    role = {"choices": [{"delta": {"role": "assistant", "content": ""}}]}
    word = {"choices": [{"delta": {"content": "a"}}]}
    end = {"choices": [{"delta": {}, "finish_reason": "length"}]}
    scripted.answer = lambda request, _: scripted.stream(request, role, 0.2, word, word, end)
    summary = report(scripted, options=Options(PromptForm.CHAT)).summary
    assert summary.ttft.mean >= 0.2
    assert summary.output_tokens_per_s * summary.seconds == pytest.approx(2)


@pytest.mark.parametrize(
    ("events", "kind"),
    [
        ([TOKEN, {"error": {"message": "engine died"}}, "[DONE]"], "error in stream"),
        ([TOKEN], "stream cut short"),
        (["[DONE]"], "no tokens streamed"),
        (["{", "[]", {"choices": [1], "usage": 2}, {"choices": {"a": 1}}], "no tokens streamed"),
        ([TOKEN, 60.0], "timed out"),
    ],
)
def test_a_broken_stream_is_an_error_of_its_own_kind(scripted, events, kind):
    scripted.answer = lambda request, _: scripted.stream(request, *events)
    result = report(scripted, silence_timeout_s=0.5 if kind == "timed out" else 60)
    assert (result.summary.completed, [error.kind for error in result.errors]) == (0, [kind])


def test_a_refusal_keeps_its_reason_and_hides_our_key(scripted):
    async def refuse(request, body):
        error = {"error": {"message": "No room for sesame."}}
        return web.json_response(error, status=429, headers={"x-ewsjf-reason": "queue_full"})

    scripted.answer = refuse
    (error,) = report(scripted, Trace(ONE.requests * 3), api_key="sesame").errors
    assert (error.kind, error.count, error.example) == (
        "HTTP 429 queue_full",
        3,
        "No room for ***.",
    )
    assert len(scripted.bodies) == 3


def test_other_lengths_than_asked_are_said(scripted):
    usage = {"choices": [], "usage": {"prompt_tokens": 14, "completion_tokens": 1}}
    scripted.answer = lambda request, _: scripted.stream(request, TOKEN, usage, "[DONE]")
    prompts, outputs, *_ = report(scripted).warnings
    assert "1 prompt, by +4 tokens" in prompts
    assert "1 output" in outputs


def test_a_client_that_falls_behind_says_so_and_counts_the_delay(scripted):
    class Slow(Replay):
        def body(self, index):
            time.sleep(0.2 * index)
            return super().body(index)

    run = Slow(replace(ONE, requests=ONE.requests * 2), Server(scripted.url))
    asyncio.run(run.run())
    assert "fell behind" in Report.of(run).warnings[0]
    assert run.timings().ttft[1] >= 0.2


@pytest.mark.parametrize("tail", ["", "/", "/v1", "/v1/", "/v1/chat/completions"])
def test_urls_as_people_give_them(tail):
    assert root_url(f"127.0.0.1:8000/llm{tail}") == "http://127.0.0.1:8000/llm"


@pytest.mark.parametrize("url", ["", "ftp://127.0.0.1", "127.0.0.1:x", "http://me:pw@127.0.0.1"])
def test_a_bad_url_is_refused(url):
    with pytest.raises(ValueError, match="must look like"):
        root_url(url)
