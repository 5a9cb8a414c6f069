"""The live page: one document that polls `/ewsjf/status` and may load nothing else."""

from base64 import b64encode
from hashlib import sha256
from importlib.resources import files

from starlette.responses import HTMLResponse

from ewsjf_ray.router.routing import Call, Endpoint, Needs


def _read(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


def _allowed(source: str) -> str:
    return f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'"


def endpoints() -> list[Endpoint]:
    style = _read("style.css")
    script = "".join(_read(name) for name in ("charts.js", "tables.js", "page.js"))
    html = _read("index.html").replace("/* style */", style).replace("/* script */", script)
    headers = {
        "Content-Security-Policy": (
            f"default-src 'none'; style-src {_allowed(style)}; script-src {_allowed(script)}; "
            "connect-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'"
        ),
        "X-Content-Type-Options": "nosniff",
    }

    async def page(_: Call) -> HTMLResponse:
        return HTMLResponse(html, headers=headers)

    return [Endpoint("GET", "/ewsjf/ui", page, Needs.KEY_OR_PASSWORD)]
