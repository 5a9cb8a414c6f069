"""The Engine deployment, and how the Router finds and watches engines."""
