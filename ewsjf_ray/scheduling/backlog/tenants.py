"""Fair shares among the tenants of one class, by weighted tokens."""

from collections.abc import Mapping
from dataclasses import dataclass

OUTPUT_TOKEN_WEIGHT = 2
"""An output token counts double towards a tenant's share, as in VTC (Sheng et al., 2024)."""
TURN_TOKENS = 256
"""Tenants that are this close to their shares are equals, and Eq. 1 alone orders their queues."""
MOST_TURNS_AHEAD = 1024
"""Older service is forgiven. A newcomer would otherwise go first until it had caught up."""


@dataclass(eq=False, slots=True)
class Tenant:
    weight: float
    served: float
    """Tokens over weight. It never falls."""
    waiting: int = 0


class Tenants:
    def __init__(self) -> None:
        self._weights: Mapping[str, float] = {}
        self._tenants: dict[str, Tenant] = {}
        self._waiting_weight = 0.0
        self._fair_level = 0.0
        """What `served` would be for a tenant that had always waited and got just its share."""

    def turns_ahead(self, tenant: Tenant) -> int:
        return max(int((tenant.served - self._fair_level) // TURN_TOKENS), 0)

    def starts_waiting(self, name: str) -> Tenant:
        tenant = self._named(name)
        if not tenant.waiting:
            self._waiting_weight += tenant.weight
        tenant.waiting += 1
        return tenant

    def stops_waiting(self, tenant: Tenant) -> None:
        tenant.waiting -= 1
        if not tenant.waiting:
            self._waiting_weight = max(self._waiting_weight - tenant.weight, 0.0)

    def charge(self, name: str, *, prompt_tokens: float = 0, output_tokens: float = 0) -> None:
        tenant, tokens = self._named(name), prompt_tokens + OUTPUT_TOKEN_WEIGHT * output_tokens
        tenant.served += tokens / tenant.weight
        sharing_weight = self._waiting_weight + (0 if tenant.waiting else tenant.weight)
        self._fair_level = max(
            self._fair_level + tokens / max(sharing_weight, tenant.weight),
            tenant.served - MOST_TURNS_AHEAD * TURN_TOKENS,
        )

    def set_weights(self, weights: Mapping[str, float]) -> None:
        self._weights = weights
        for name, tenant in self._tenants.items():
            tenant.weight = weights.get(name, 1.0)
        self._waiting_weight = sum(each.weight for each in self._tenants.values() if each.waiting)

    def forget_idle(self) -> None:
        """Keeps only the tenants that wait or are ahead, as a gateway may name any number."""
        self._tenants = {
            name: tenant
            for name, tenant in self._tenants.items()
            if tenant.waiting or tenant.served > self._fair_level
        }

    def _named(self, name: str) -> Tenant:
        if (tenant := self._tenants.get(name)) is None:
            tenant = self._tenants[name] = Tenant(self._weights.get(name, 1.0), self._fair_level)
        elif not tenant.waiting:
            # Time spent idle earns no credit.
            tenant.served = max(tenant.served, self._fair_level)
        return tenant
