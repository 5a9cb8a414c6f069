"""A Router's settings, which `user_config` changes while it runs."""

import json
import logging
from collections.abc import Mapping
from typing import Any

from ewsjf_ray.config import Settings
from ewsjf_ray.models import overridden
from ewsjf_ray.protocol.messages import Configure
from ewsjf_ray.queue_manager.limits import within_connections
from ewsjf_ray.router.access import Access
from ewsjf_ray.router.http.serve_proxy import waiting_capacity

logger = logging.getLogger("ray.serve")


class LiveSettings:
    def __init__(self, deployed: Settings) -> None:
        self.current = self._deployed = deployed
        self.access = Access(deployed.access)
        self.error: str | None = None
        """Why the last `user_config` was ignored."""
        self._has_served = self._keys_revoked = False

    def reconfigure(self, user_config: Mapping[str, Any]) -> Configure:
        """Raises ValueError, with nothing changed, unless all of it is valid."""
        wanted = overridden(self._deployed, user_config)
        access, had_keys = Access(wanted.access), self.access.has_keys
        if had_keys and not access.has_keys:
            logger.warning("The last API key is revoked. The API stays closed until one is added.")
            self._keys_revoked = True
        access.is_open &= not self._keys_revoked
        settings = within_connections(wanted, connections := waiting_capacity())
        if settings is not wanted and not self._has_served:
            logger.warning(
                "limits.max_waiting is lowered to %d, as no more connections fit. Raise the limit "
                "on open files, or RAY_SERVE_HAPROXY_MAXCONN if it is set.",
                connections,
            )
        self.current, self.access, self.error, self._has_served = settings, access, None, True
        return Configure(json.dumps(user_config).encode(), 0.0, connections, self._keys_revoked)

    def keys_were_revoked(self) -> None:
        """Closes the API: another Router saw the last key go, perhaps before this one started."""
        self._keys_revoked, self.access.is_open = True, False
