"""The live page: one document that polls `/ewsjf/status` and may load nothing else."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files

from starlette.requests import Request
from starlette.responses import HTMLResponse
from starlette.routing import Route


def _read(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


def _allowed(source: str) -> str:
    return f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'"


def routes() -> list[Route]:
    style, script = _read("style.css"), _read("charts.js") + _read("page.js")
    html = _read("index.html").replace("/* style */", style).replace("/* script */", script)
    headers = {
        "Content-Security-Policy": (
            f"default-src 'none'; style-src {_allowed(style)}; script-src {_allowed(script)}; "
            "connect-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'"
        ),
        "X-Content-Type-Options": "nosniff",
    }

    async def page(_: Request) -> HTMLResponse:
        return HTMLResponse(html, headers=headers)

    return [Route("/ewsjf/ui", page)]
