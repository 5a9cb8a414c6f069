"""A step model of vLLM, and an event loop that drives the production scheduler against it."""
