"""The routes that are scheduled."""

from enum import StrEnum


class Format(StrEnum):
    CHAT = "/v1/chat/completions"
    COMPLETIONS = "/v1/completions"
    RESPONSES = "/v1/responses"
    MESSAGES = "/v1/messages"
    EMBEDDINGS = "/v1/embeddings"

    @property
    def names_events(self) -> bool:
        """Whether its streams have typed events. Those always report usage; the others only
        on request, and they end with `[DONE]`."""
        return self in (Format.RESPONSES, Format.MESSAGES)
