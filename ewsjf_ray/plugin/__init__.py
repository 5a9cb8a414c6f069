"""The one folder that a vLLM child gets on its import path."""
