"""Each tenant's limits, across all Routers. It does no I/O and is told the time.

A limit for each minute is a token bucket: it holds one minute's allowance, and refills evenly. A
request reserves the most that it could use when it arrives, and settles when it ends.
"""

from collections import OrderedDict
from dataclasses import dataclass
from math import ceil

from ewsjf_ray.config.access import AccessSettings, TenantLimits
from ewsjf_ray.protocol.outcomes import Outcome, ReplyHeaders, RequestError
from ewsjf_ray.scheduling.request import Priority, Request

MINUTE_S = 60.0
KEPT_FROM_BATCH = 0.5
"""Batch work leaves this part of each limit free for its tenant's other calls. It can still use
the whole rate of a bucket, as that refills however full it is."""
RETRY_OPEN_AFTER_S = 1
"""No one knows when an open request will end."""


@dataclass(eq=False, slots=True)
class _Account:
    """The buckets are held as what has been spent, so that a new limit applies at once."""

    limits: TenantLimits
    updated_at: float
    requests: float = 0.0
    tokens: float = 0.0
    open_requests: int = 0

    def refill(self, now: float) -> None:
        minutes, self.updated_at = (now - self.updated_at) / MINUTE_S, now
        requests, tokens = self.limits.requests_per_minute, self.limits.tokens_per_minute
        self.requests = max(self.requests - minutes * requests, 0.0) if requests else 0.0
        self.tokens = max(self.tokens - minutes * tokens, 0.0) if tokens else 0.0

    def headers(self) -> ReplyHeaders:
        """OpenAI's, for each bucket that this tenant has."""
        headers: ReplyHeaders = ()
        if limit := self.limits.requests_per_minute:
            headers += (
                ("x-ratelimit-limit-requests", str(limit)),
                ("x-ratelimit-remaining-requests", str(max(int(limit - self.requests), 0))),
                ("x-ratelimit-reset-requests", _duration(MINUTE_S * self.requests / limit)),
            )
        if limit := self.limits.tokens_per_minute:
            headers += (
                ("x-ratelimit-limit-tokens", str(limit)),
                ("x-ratelimit-remaining-tokens", str(max(int(limit - self.tokens), 0))),
                ("x-ratelimit-reset-tokens", _duration(MINUTE_S * self.tokens / limit)),
            )
        return headers


@dataclass(eq=False, slots=True)
class Charge:
    """What one open request has reserved."""

    account: _Account
    tokens: int
    prompt_tokens: int

    def headers(self, now: float) -> ReplyHeaders:
        self.account.refill(now)
        return self.account.headers()

    def settle(self, used_tokens: int, now: float) -> None:
        """Call once. A reply that outran its reservation leaves a debt, which delays the next."""
        account = self.account
        account.refill(now)
        account.open_requests -= 1
        account.tokens = max(account.tokens + used_tokens - self.tokens, 0.0)


class Quotas:
    def __init__(self) -> None:
        self._access = AccessSettings()
        self._accounts: OrderedDict[str, _Account] = OrderedDict()

    def configure(self, access: AccessSettings, now: float) -> None:
        self._access = access
        for tenant, account in self._accounts.items():
            account.refill(now)
            account.limits = self._access.limits_of(tenant) or TenantLimits()

    def charge(
        self, request: Request, model_names: list[str], now: float, *, forced: bool
    ) -> Charge | None:
        """Raises the refusal unless `forced`. None if its tenant has no limits."""
        if (limits := self._access.limits_of(request.tenant)) is None:
            return None
        if limits.models is not None and not forced:
            _refuse_if_barred(limits, request, model_names)
        self._forget_idle(now)
        if (account := self._accounts.get(request.tenant)) is None:
            account = self._accounts[request.tenant] = _Account(limits, now)
        account.refill(now)
        sizes = request.sizes
        tokens = sizes.prompt_tokens + (sizes.max_output_tokens or 0) * sizes.sequences
        if not forced:
            _refuse_if_over(account, request, tokens)
        account.open_requests += 1
        account.requests += 1
        account.tokens += tokens
        return Charge(account, tokens, sizes.prompt_tokens)

    def status(self, tenant: str, now: float) -> dict[str, dict[str, int]] | None:
        """Each of its limits, with how much of it is in use."""
        if (limits := self._access.limits_of(tenant)) is None:
            return None
        account = self._accounts.get(tenant) or _Account(limits, now)
        account.refill(now)
        used = {
            "tokens_per_minute": account.tokens,
            "requests_per_minute": account.requests,
            "open_requests": account.open_requests,
        }
        return {
            name: {"limit": limit, "used": ceil(amount)}
            for name, amount in used.items()
            if (limit := getattr(limits, name))
        }

    def _forget_idle(self, now: float) -> None:
        """Looks at two accounts for each that may be added, so the idle ones never pile up."""
        for _ in range(min(len(self._accounts) - len(self._access.tenant_limits), 2)):
            tenant, account = self._accounts.popitem(last=False)
            account.refill(now)
            if account.open_requests or account.requests or account.tokens:
                self._accounts[tenant] = account


def _refuse_if_barred(limits: TenantLimits, request: Request, model_names: list[str]) -> None:
    if not limits.allows_model([*model_names, request.adapter] if request.adapter else model_names):
        allowed = ", ".join(limits.models or ()) or "none"
        message = f"Tenant {request.tenant} may not use this model. It may use: {allowed}."
        raise RequestError(Outcome.MODEL_NOT_ALLOWED, message)


def _refuse_if_over(account: _Account, request: Request, tokens: int) -> None:
    limits, tenant = account.limits, request.tenant
    if limits.tokens_per_minute and tokens > limits.tokens_per_minute:
        prompt_tokens = request.sizes.prompt_tokens
        message = (
            f"This request can never fit tenant {tenant}'s limit of {limits.tokens_per_minute} "
            f"tokens per minute: its prompt has {prompt_tokens} tokens, and it asks for up to "
            f"{tokens - prompt_tokens} more. Shorten the prompt, or lower its token limit."
        )
        raise RequestError(Outcome.OVER_TENANT_LIMIT, message, headers=account.headers())

    kept_free = KEPT_FROM_BATCH if request.priority is Priority.BATCH else 0.0
    for_requests_s = _until_room(account.requests, 1, limits.requests_per_minute, kept_free)
    for_tokens_s = _until_room(account.tokens, tokens, limits.tokens_per_minute, kept_free)
    if wait_s := max(for_requests_s, for_tokens_s):
        if for_tokens_s >= for_requests_s:
            limit = f"{limits.tokens_per_minute} tokens per minute, and this request needs {tokens}"
        else:
            limit = f"{limits.requests_per_minute} requests per minute"
        message = f"Tenant {tenant} is at its limit of {limit}. Try again in {_duration(wait_s)}."
        headers = (*account.headers(), ("retry-after-ms", str(ceil(1000 * wait_s))))
        raise RequestError(Outcome.RATE_LIMITED, message, ceil(wait_s), headers)

    if limits.open_requests and account.open_requests >= limits.open_requests * (1 - kept_free):
        message = (
            f"Tenant {tenant} has {account.open_requests} requests open, and its limit is "
            f"{limits.open_requests}{', of which batch work may take half' * bool(kept_free)}."
        )
        raise RequestError(Outcome.TOO_MANY_OPEN, message, RETRY_OPEN_AFTER_S, account.headers())


def _until_room(spent: float, amount: int, limit: int | None, kept_free: float) -> float:
    """Seconds until a bucket has room for `amount`."""
    if limit is None:
        return 0.0
    needed = min(amount + kept_free * limit, limit)
    return max(MINUTE_S * (spent + needed - limit) / limit, 0.0)


def _duration(seconds: float) -> str:
    """As OpenAI writes one, such as 120ms, 7.5s or 1m30s. It is rounded up."""
    milliseconds = ceil(1000 * seconds)
    if milliseconds < 1000:
        return f"{milliseconds}ms"
    minutes, rest = divmod(milliseconds, 60_000)
    return f"{minutes}m{rest / 1000:g}s" if minutes else f"{rest / 1000:g}s"
