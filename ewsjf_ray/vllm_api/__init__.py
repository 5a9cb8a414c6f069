"""All that we know of vLLM's flags, routes and metrics."""
