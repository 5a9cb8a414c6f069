"""The tenants of the application in `conftest.py`, and a client for each."""

import hashlib

import openai

TENANTS = ("alpha", "bêta 团队", "limited", "hoarder")
KEYS = [
    {"sha256": hashlib.sha256(f"key-{number}".encode()).hexdigest(), "tenant": tenant}
    for number, tenant in enumerate(TENANTS)
]


def client_of(app, tenant, router=0):
    key = f"key-{TENANTS.index(tenant)}"
    return openai.OpenAI(base_url=f"{app.urls[router]}/v1", api_key=key, max_retries=0)
