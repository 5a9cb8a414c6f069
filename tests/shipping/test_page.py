"""The live page in headless Chromium, behind a key and under a route prefix."""

import pytest
from playwright.sync_api import expect

KEY = "a key: with a colon"
MARKUP = "<img src=x onerror=\"document.title='run'\"><b>bold</b>"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def app(browser, ray_cluster):
    with ray_cluster.serve({}, route_prefix="/team/llm", env={"EWSJF_API_KEY": KEY}) as app:
        yield app


@pytest.fixture
def page(browser):
    with browser.new_context(http_credentials={"username": "", "password": KEY}) as context:
        yield context.new_page()


def test_the_page_needs_the_key_and_a_browsers_password_opens_nothing_else(app):
    refused = app.get("/ewsjf/ui", headers={})
    assert refused.status_code == 401
    assert refused.headers["www-authenticate"].startswith("Basic")
    assert app.get("/ewsjf/ui", headers={}, auth=("", "wrong")).status_code == 401
    assert app.get("/ewsjf/ui", headers={}, auth=("anyone", KEY)).ok
    assert app.post("/v1/completions", headers={}, auth=("", KEY), json={}).status_code == 401


def test_follows_traffic_and_loads_nothing_but_the_status(app, page):
    urls, errors = set(), []
    page.on("request", lambda request: urls.add(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.goto(f"{app.url}/ewsjf/ui")
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.locator("#lengths rect.requests")).to_have_count(0)

    for words in (40, 3000):
        app.post("/v1/completions", json={"prompt": "word " * words, "stream": True})
    expect(page.locator("#outcomes")).to_contain_text("2 completed")
    expect(page.locator("#lengths rect.requests")).to_have_count(2)
    expect(page.locator("#lengths rect.band")).to_have_count(2)
    expect(page.locator("#figures .short")).to_contain_text("ms")
    expect(page.locator("#engines")).to_contain_text(app.engine_ids().pop())
    expect(page.locator("#policies")).to_contain_text("settings")
    expect(page.locator("#headline")).to_contain_text("requests/s")
    expect(page.locator("#tenants")).to_contain_text("default")
    expect(page.locator("#slowest code")).to_have_count(2)
    expect(page.locator("#ttft polyline.long")).to_have_count(1)
    assert urls == {f"{app.url}/ewsjf/ui", f"{app.url}/ewsjf/status"}
    assert errors == []


def test_markup_in_the_status_stays_text(app, page):
    status = app.status()
    status["backend_models"] = [MARKUP]
    status["settings_error"] = MARKUP
    status["engines"][0] |= {"id": MARKUP, "cause": MARKUP}
    status["tenants"] = [status["traffic"] | {"tenant": MARKUP, "limits": None}]
    record = {"id": MARKUP, "tenant": MARKUP, "outcome": "completed", "waits": {MARKUP: 1}}
    status["slowest"] = [record | {"prompt_tokens": 1, "ttft_s": 1, "wait_s": 1}]
    batch = {"id": MARKUP, "tenant": MARKUP, "status": "in_progress", "eta_s": None}
    status["batches"]["list"] = [batch | {"total": 2, "completed": 1, "failed": 0}]
    status["tuning"]["history"][0]["note"] = MARKUP
    status["tuning"]["last_round"] = {"at": 0, "promoted": False, "reason": MARKUP}
    page.route("**/status", lambda route: route.fulfill(json=status))
    page.goto(f"{app.url}/ewsjf/ui")
    tables = ("tenants", "engines", "batches", "slowest", "policies")
    for place in ("subject", "settings-error", "last-round", *tables):
        expect(page.locator(f"#{place}")).to_contain_text(MARKUP)
    expect(page.locator("img, b")).to_have_count(0)


def test_a_line_does_not_cross_a_time_without_traffic(app, page):
    status = app.status()
    idle = {"waiting": 0, "in_flight": 0, "long_ttft_s": None}
    status["recent"]["timeline"] = [
        idle | {"age_s": 10 - 2 * number, "short_ttft_s": ttft_s}
        for number, ttft_s in enumerate([0.1, 0.2, None, None, 0.3])
    ]
    page.route("**/status", lambda route: route.fulfill(json=status))
    page.goto(f"{app.url}/ewsjf/ui")
    expect(page.locator("#ttft polyline.short")).to_have_count(2)


def test_with_several_models_it_shows_the_one_that_is_picked(app, page):
    own = app.status()
    shared = {name: own.pop(name) for name in ("routers", "settings_error")}
    models = {name: own | {"backend_models": [name]} for name in ("chat", MARKUP)}
    page.route("**/status", lambda route: route.fulfill(json=shared | {"models": models}))
    page.goto(f"{app.url}/ewsjf/ui")
    expect(page.locator("#subject")).to_have_text("chat")
    page.locator("#model").select_option(index=1)
    expect(page.locator("#subject")).to_have_text(MARKUP)
    expect(page.locator("img, b")).to_have_count(0)


def test_says_when_the_router_is_gone_and_recovers(app, page):
    page.goto(f"{app.url}/ewsjf/ui")
    page.route("**/status", lambda route: route.fulfill(status=503))
    expect(page.locator("#connection")).to_contain_text("HTTP 503")
    page.unroute("**/status")
    expect(page.locator("#connection")).to_have_text("Live")
