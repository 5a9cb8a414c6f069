"""Bodies that are shaped to cost a sizer the most, each at any size in bytes."""

import re
from pathlib import Path

from ewsjf_ray.vllm_api.routes import Format

WIDE = "\N{GRINNING FACE}".encode()
"""One of these makes Python keep four bytes for each character of its string."""
HELLO = b'"messages":[{"role":"user","content":"hi"}]'
_USER = b'{"stream":true,"messages":[{"role":"user","content":'
_CALL = b'{"messages":[{"role":"assistant","tool_calls":[{"function":{"name":"f","arguments":'


def peak_bytes() -> int:
    """The most memory that this process has held since the last call."""
    status = Path("/proc/self/status").read_text()
    Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def repeating(start, unit, end):
    return lambda size: b"".join([start, unit * ((size - len(start + end)) // len(unit)), end])


ODD_BODIES = {
    "plain text": (Format.CHAT, repeating(_USER + b'"', b"a line of text\\n", b'"}]}')),
    "text with one emoji": (Format.CHAT, repeating(_USER + b'"', b"some text ", WIDE + b'"}]}')),
    "text with a lone surrogate": (
        Format.CHAT,
        repeating(_USER + b'"', b"some text\\n", WIDE + b'\\ud800"}]}'),
    ),
    "text in UTF-16": (
        Format.CHAT,
        lambda size: (
            repeating(_USER + b'"', b"text ", b'"}]}')(size // 2).decode().encode("utf-16")
        ),
    ),
    "one endless word": (Format.COMPLETIONS, repeating(b'{"prompt":"', b"a", b'"}')),
    "escaped quotes": (Format.COMPLETIONS, repeating(b'{"prompt":"', b'\\"[', b'"}')),
    "empty prompts": (Format.COMPLETIONS, repeating(b'{"prompt":[', b'"",', b'""]}')),
    "token ids": (Format.COMPLETIONS, repeating(b'{"prompt":[', b"257,", b"1]}")),
    "many prompts and a long salt": (
        Format.COMPLETIONS,
        repeating(b'{"prompt":[' + b'"a",' * 2047 + b'"a"],"cache_salt":"', b"s", b'"}'),
    ),
    "one-letter documents": (
        Format.PAIRS,
        repeating(b'{"query":"q","documents":[', b'"a",', b"1]}"),
    ),
    "a long query for many documents": (
        Format.PAIRS,
        repeating(b'{"documents":[' + b'"a",' * 16_000 + b'"a"],"query":"', b"word ", b'"}'),
    ),
    "empty lists in an unknown field": (
        Format.CHAT,
        repeating(b'{%b,"x":[' % HELLO, b"[],", b"1]}"),
    ),
    "short messages": (
        Format.MESSAGES,
        repeating(b'{"messages":[', b'{"role":"user","content":"%b"},' % (b"ab " * 100), b"{}]}"),
    ),
    "empty messages": (Format.CHAT, repeating(b'{"messages":[', b'{"role":"user"},', b"{}]}")),
    "short wide parts": (
        Format.CHAT,
        repeating(_USER + b"[", b'"%b",' % (WIDE + b"a" * 35), b"1]}]}"),
    ),
    "tiny images": (
        Format.CHAT,
        repeating(_USER + b"[", b'{"image_url":"%b"},' % (b"A" * 160), b"1]}]}"),
    ),
    "lists in a call's arguments": (Format.CHAT, repeating(_CALL + b'"[', b"[],", b'1]"}}]}]}')),
    "a long namespace of many tools": (
        Format.RESPONSES,
        repeating(
            b'{"tools":[{"type":"namespace","tools":['
            + b'{"type":"function"},' * 9000
            + b'1],"name":"',
            b"n",
            b'"}]}',
        ),
    ),
    "many conversations with long arguments": (
        Format.CHAT_BATCH,
        repeating(
            b'{"messages":[' + b'[{"role":"user"}],' * 8000 + b'[]],"chat_template_kwargs":{"x":[',
            b'"%b",' % (b"a" * 100),
            b"1]}}",
        ),
    ),
    "many fields": (Format.CHAT, repeating(b"{", b'"a":1,', HELLO + b"}")),
    "endless nesting": (Format.CHAT, repeating(b'{"messages":', b"[", b"}")),
    "a form that is all dashes": (Format.AUDIO, repeating(b"", b"-", b"")),
}
FORM_TYPE = "multipart/form-data; boundary=----------x-"
