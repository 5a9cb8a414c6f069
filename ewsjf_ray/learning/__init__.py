"""The strategic loop: what the queue manager learns from recent traffic."""
