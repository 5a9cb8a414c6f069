"""Finds the prompts in a parsed body, as vLLM does. Validating them is left to the engine."""
