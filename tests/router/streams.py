"""Calls the four streamed APIs alike, and makes their streams comparable."""

import json
from itertools import count

CHAT, COMPLETIONS = "/v1/chat/completions", "/v1/completions"
MESSAGES, RESPONSES = "/v1/messages", "/v1/responses"
APIS = [CHAT, COMPLETIONS, MESSAGES, RESPONSES]
_IDS = ("id", "item_id")
_DIFFER_EACH_TIME = {"created", "created_at", "completed_at", "signature"}
_DEPEND_ON_THE_CACHE = {"prompt_tokens_details", "input_tokens_details"}
_calls = count()


def body_for(path, question, tokens, **fields):
    turns = [{"role": "user", "content": question}]
    own = {
        CHAT: {"messages": turns, "max_completion_tokens": tokens},
        COMPLETIONS: {"prompt": question, "max_tokens": tokens},
        MESSAGES: {"messages": turns, "max_tokens": tokens},
        RESPONSES: {"input": turns, "max_output_tokens": tokens},
    }
    return own[path] | {"stream": True} | fields


def cued(cue):
    """Headers that have `UnreliableEngines` fail this one call."""
    return {"x-session-id": f"{cue}#{next(_calls)}"}


def events_of(response):
    """Ids are numbered in the order that they appear, so that one which changes still shows."""
    ids = {}

    def comparable(fields):
        kept = {
            key: value
            for key, value in fields.items()
            if key not in _DIFFER_EACH_TIME | _DEPEND_ON_THE_CACHE
        }
        return kept | {key: ids.setdefault(kept[key], len(ids)) for key in _IDS if key in kept}

    data = [line[6:] for line in response.content.decode().split("\n") if line.startswith("data: ")]
    return [each if each == "[DONE]" else json.loads(each, object_hook=comparable) for each in data]


def is_lost(events):
    return isinstance(events[-1], dict) and events[-1].get("error", {}).get("code") == "engine_lost"
