"""Who a caller is, and what it may ask for."""

import base64
import hashlib
import hmac
import os
from contextlib import suppress
from dataclasses import dataclass

from ewsjf_ray.config import ADMIN_KEY_ENV, API_KEY_ENV, AccessSettings, KeySettings
from ewsjf_ray.config.access import TenantLimits
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.scheduling.request import Priority

MAX_TENANT_CHARS = 128
_ORDINARY = KeySettings(env=API_KEY_ENV)
_ADMIN = KeySettings(env=ADMIN_KEY_ENV)


@dataclass(frozen=True, slots=True)
class RequestContext:
    tenant: str
    priority: Priority = Priority.NORMAL
    is_gateway: bool = False
    """Whether its llm-d headers are trusted."""


class Access:
    def __init__(self, settings: AccessSettings) -> None:
        self._keys: list[tuple[bytes, KeySettings]] = []
        for number, key in enumerate(settings.keys):
            digest = bytes.fromhex(key.sha256) if key.sha256 else _from_env(key)
            if digest is None:
                raise ValueError(f"access.keys.{number}.env: {key.env} is not set, or is empty")
            if any(digest == other for other, _ in self._keys):
                raise ValueError(f"access.keys.{number}: the same key as an earlier entry")
            self._keys.append((digest, key))
        if digest := _from_env(_ORDINARY):
            self._keys.append((digest, _ORDINARY))
        self.has_keys = bool(self._keys)
        self.is_open = not self.has_keys
        self._admin = _from_env(_ADMIN)
        if self._admin:
            self._keys.append((self._admin, _ADMIN))
        self._settings = settings

    def authenticate(self, client: Client, *, basic: bool = False) -> KeySettings:
        """The caller's key, or a refusal. With `basic` it may come as a browser's password."""
        offered = _offered(client, basic)
        matches = [
            key
            for digest, key in self._keys
            for candidate in offered
            if hmac.compare_digest(digest, candidate)
        ]
        if not matches and not self.is_open:
            raise RequestError(Outcome.UNAUTHORIZED, "The API key is missing or wrong.")
        return matches[0] if matches else _ORDINARY

    def require_admin(self, client: Client) -> None:
        if self._admin is None:
            self.authenticate(client)
            raise RequestError(
                Outcome.FORBIDDEN, f"This route is off until {ADMIN_KEY_ENV} is set."
            )
        if not self._is_admin(client, basic=False):
            raise RequestError(
                Outcome.UNAUTHORIZED, f"This route needs the key in {ADMIN_KEY_ENV}."
            )

    def visible_tenant(self, client: Client) -> str | None:
        """The one tenant that this caller may learn about. None if it may see them all."""
        if self._is_admin(client, basic=True) or (self.is_open and self._admin is None):
            return None
        return _tenant_of(client, self.authenticate(client, basic=True))

    def limits_of(self, client: Client) -> TenantLimits | None:
        return self._settings.limits_of(_tenant_of(client, self.authenticate(client)))

    def context(self, client: Client) -> RequestContext:
        key = self.authenticate(client)
        asked = client.header(b"x-ewsjf-priority").upper() or "NORMAL"
        if asked not in Priority.__members__:
            message = "x-ewsjf-priority must be interactive, normal or batch."
            raise RequestError(Outcome.INVALID_REQUEST, message)
        priority = max(Priority[asked], Priority[key.max_priority.upper()])
        return RequestContext(_tenant_of(client, key), priority=priority, is_gateway=key.gateway)

    def _is_admin(self, client: Client, *, basic: bool) -> bool:
        admin = self._admin
        offered = _offered(client, basic)
        return admin is not None and any(hmac.compare_digest(admin, key) for key in offered)


def _tenant_of(client: Client, key: KeySettings) -> str:
    if not key.gateway:
        return key.tenant
    named = client.headers.get(b"x-llm-d-inference-fairness-id", b"").strip()
    try:
        # As the settings and a bill would spell it, although HTTP's own default is Latin-1.
        tenant = named.decode()
    except UnicodeDecodeError:
        tenant = named.decode("latin-1")
    return tenant[:MAX_TENANT_CHARS] or key.tenant


def _digest(key: bytes) -> bytes:
    """Keys are compared as digests, so that timing does not tell even a key's length."""
    return hashlib.sha256(key).digest()


def _from_env(key: KeySettings) -> bytes | None:
    # A key that came from a file often ends in a newline, which no header can carry.
    secret = os.fsencode(os.environ.get(key.env or "", "")).strip()
    return _digest(secret) if secret else None


def _offered(client: Client, basic: bool) -> list[bytes]:
    scheme, _, credential = client.headers.get(b"authorization", b"").partition(b" ")
    keys = [client.headers.get(b"x-api-key", b"")]
    if scheme.lower() == b"bearer":
        keys.append(credential)
    elif basic and scheme.lower() == b"basic":
        with suppress(ValueError):
            keys.append(base64.b64decode(credential).partition(b":")[2])
    return [_digest(key.strip()) for key in keys if key.strip()]
