"""Calls in the shapes that SDKs, Claude Code and Codex send, with each kind of tool and part."""

import json

CHAT, MESSAGES, RESPONSES = "/v1/chat/completions", "/v1/messages", "/v1/responses"
COMPLETIONS = "/v1/completions"


def prose(topic, sentences=12):
    return " ".join(f"Note {number} on {topic} is here, très bien." for number in range(sentences))


SCHEMA = {
    "type": "object",
    "properties": {
        "path": {"type": "string", "description": prose("paths", 3)},
        "limit": {"type": "integer", "default": 10},
        "mode": {"type": "string", "enum": ["read", "write"]},
        "edits": {
            "type": "array",
            "items": {"type": "object", "properties": {"old": {"type": "string"}}},
        },
    },
    "required": ["path"],
    "additionalProperties": False,
}
FUNCTION = {"name": "read", "description": prose("reading"), "parameters": SCHEMA}
ARGUMENTS = {"path": "/src/é.py", "limit": 3}
QUESTION = {"role": "user", "content": prose("the task")}
SYSTEM = {"role": "system", "content": prose("the rules", 40)}


def text(topic, kind="text"):
    return {"type": kind, "text": prose(topic)}


def chat_turns(turns):
    messages = [SYSTEM, QUESTION]
    for turn in range(turns):
        function = {"name": "read", "arguments": json.dumps(ARGUMENTS)}
        call = {"id": f"call{turn:05}", "type": "function", "function": function}
        messages += [
            {"role": "assistant", "reasoning_content": prose("why"), "tool_calls": [call]},
            {"role": "tool", "tool_call_id": call["id"], "content": prose(f"file {turn}", 40)},
        ]
    return {"messages": messages, "tools": [{"type": "function", "function": FUNCTION}]}


def claude_code(turns):
    """It adds a system message in each turn, and its billing header changes."""
    messages = [{"role": "user", "content": [text("context"), text("the task")]}]
    for turn in range(turns):
        thinking = {"type": "thinking", "thinking": prose("why"), "signature": "s"}
        call = {"type": "tool_use", "id": f"call_{turn}", "name": "read", "input": ARGUMENTS}
        result = {"type": "tool_result", "tool_use_id": call["id"]}
        result["content"] = [text(f"file {turn}"), text("more")] if turn else prose("a file", 40)
        messages += [
            {"role": "assistant", "content": [thinking, text("the plan"), call]},
            {"role": "user", "content": [result | {"cache_control": {"type": "ephemeral"}}]},
            {"role": "system", "content": f"Reminder {turn}."},
        ]
    billing = {"type": "text", "text": f"x-anthropic-billing-header: turn={turns};"}
    return {
        "system": [billing, text("the rules"), text("the project")],
        "messages": messages,
        "tools": [{"name": "read", "description": prose("reading"), "input_schema": SCHEMA}],
    }


def codex(turns):
    items = [
        {"type": "message", "role": "developer", "content": [text("the sandbox", "input_text")]},
        {"type": "message", "role": "user", "content": [text("the task", "input_text")]},
    ]
    for turn in range(turns):
        call = {"call_id": f"call_{turn}", "name": "read", "arguments": json.dumps(ARGUMENTS)}
        items += [
            {"type": "reasoning", "summary": [], "content": [text("why", "reasoning_text")]},
            {"type": "message", "role": "assistant", "content": [text("the plan", "output_text")]},
            {"type": "function_call", **call},
            {"type": "function_call_output", "call_id": call["call_id"], "output": prose("a file")},
        ]
    tools = [{"type": "function", "strict": False, **FUNCTION}]
    return {"instructions": prose("the rules", 40), "input": items, "tools": tools}


AGENTS = {
    "chat": (CHAT, chat_turns),
    "claude": (MESSAGES, claude_code),
    "codex": (RESPONSES, codex),
}

_ANSWER = {"role": "assistant", "content": prose("the answer"), "reasoning": prose("why")}
_IDS = {"kv_transfer_params": {"prompt_token_ids": [7] * 3000}}

FOR_EVERY_RENDERER = {
    "chat": (CHAT, {"messages": [QUESTION]}),
    "chat parts": (CHAT, {"messages": [{"role": "user", "content": [text("a"), text("b")]}]}),
    "chat old reasoning": (CHAT, {"messages": [SYSTEM, QUESTION, _ANSWER, QUESTION]}),
    "chat effort": (CHAT, chat_turns(2) | {"reasoning_effort": "low"}),
    "messages": (MESSAGES, {"system": prose("the rules"), "messages": [QUESTION]}),
    "messages effort": (MESSAGES, claude_code(2) | {"output_config": {"effort": "low"}}),
    "responses": (RESPONSES, {"input": prose("the task"), "reasoning": {"effort": "low"}}),
    **{
        f"{name} turn {turns}": (path, body_of(turns))
        for name, (path, body_of) in AGENTS.items()
        for turns in (3, 4)
    },
}

_TOOL_TURNS = chat_turns(3)
_TOOL_TURNS["messages"] = [
    {key: value for key, value in message.items() if key != "reasoning_content"}
    for message in _TOOL_TURNS["messages"]
]
WITHOUT_REASONING = {
    **{name: FOR_EVERY_RENDERER[name] for name in ("chat", "chat parts", "messages", "responses")},
    "chat tool turns": (CHAT, _TOOL_TURNS),
}

_NAMESPACE = {"type": "namespace", "name": "mcp__files", "description": prose("the server")}
_NAMESPACE["tools"] = [{"type": "function", **FUNCTION, "name": name} for name in ("ls", "cat")]
_NAMESPACED_CALL = {"type": "function_call", "call_id": "c", "name": "ls", "arguments": "{}"}
_CUSTOM_CALL = {"type": "custom_tool_call", "call_id": "c", "name": "patch", "input": prose("é")}
_DEFERRED = {"name": "later", "input_schema": {"properties": {}}, "defer_loading": True}
_SEARCH = {"type": "tool_use", "id": "c", "name": "search", "input": {}}
_FOUND = {"type": "tool_result", "tool_use_id": "c"}
_FOUND["content"] = [{"type": "tool_reference", "tool_name": "later"}]
_TOOL_CHANGES = [
    {"type": "tool_addition", "tool": {"type": "tool_reference", "name": "later"}},
    {"type": "tool_removal", "tool": {"type": "tool_reference", "name": "read"}},
]
_BROKEN_CALL = {"id": "c", "type": "function", "function": {"name": "read", "arguments": "{oops"}}
_ODD_TOOLS = [
    {"function": {"name": "bare"}},
    {"type": "function", "defer_loading": True, "function": FUNCTION | {"strict": True, "x": 1}},
]

FOR_TEMPLATES = {
    "chat odd tools": (CHAT, {"messages": [QUESTION], "tools": _ODD_TOOLS}),
    "chat unused tools": (CHAT, chat_turns(1) | {"tool_choice": "none"}),
    "chat broken arguments": (
        CHAT,
        {"messages": [QUESTION, {"role": "assistant", "tool_calls": [_BROKEN_CALL]}]},
    ),
    "chat developer": (CHAT, {"messages": [SYSTEM, QUESTION, SYSTEM | {"role": "developer"}]}),
    "chat billing header": (
        CHAT,
        {"messages": [SYSTEM | {"content": "x-anthropic-billing-header: 1\nRules."}, QUESTION]},
    ),
    "chat documents": (CHAT, {"messages": [QUESTION], "documents": [{"text": prose("facts")}]}),
    "chat template arguments": (
        CHAT,
        {"messages": [QUESTION], "chat_template_kwargs": {"enable_thinking": False}},
    ),
    "chat continued": (
        CHAT,
        {
            "messages": [QUESTION, _ANSWER],
            "continue_final_message": True,
            "add_generation_prompt": False,
        },
    ),
    "chat truncated": (CHAT, {"messages": [QUESTION], "truncate_prompt_tokens": 50}),
    "chat token ids": (CHAT, {"messages": [QUESTION], **_IDS}),
    "chat token ids and echo": (CHAT, {"messages": [QUESTION], "echo": True, **_IDS}),
    "messages token ids": (MESSAGES, {"messages": [QUESTION], **_IDS}),
    "messages tool search": (
        MESSAGES,
        {
            "tools": [_DEFERRED],
            "messages": [
                QUESTION,
                {"role": "assistant", "content": [_SEARCH]},
                {"role": "user", "content": [_FOUND]},
            ],
        },
    ),
    "messages tool changes": (
        MESSAGES,
        {
            "tools": [*claude_code(0)["tools"], _DEFERRED],
            "messages": [QUESTION, {"role": "system", "content": _TOOL_CHANGES}],
        },
    ),
    "responses token ids": (RESPONSES, {"input": "Hi", **_IDS}),
    "responses namespace tools": (
        RESPONSES,
        {
            "tools": [_NAMESPACE],
            "input": [QUESTION, _NAMESPACED_CALL | {"namespace": "mcp__files"}],
        },
    ),
    "responses custom tool": (
        RESPONSES,
        {
            "tools": [{"type": "custom", "name": "patch", "description": prose("patches")}],
            "input": [
                QUESTION,
                _CUSTOM_CALL,
                {"type": "custom_tool_call_output", "call_id": "c", "output": prose("done")},
            ],
        },
    ),
    "responses server tools": (
        RESPONSES,
        codex(1) | {"tools": [*codex(1)["tools"], {"type": "web_search"}]},
    ),
    "responses unfinished": (
        RESPONSES,
        {"input": [QUESTION, codex(1)["input"][3] | {"status": "incomplete"}]},
    ),
    "completion": (COMPLETIONS, {"prompt": prose("a story", 1500)}),
    "completions": (COMPLETIONS, {"prompt": ["a", prose("a story")]}),
    "completion ids": (COMPLETIONS, {"prompt": [[1, 2, 3], [4] * 500]}),
}
