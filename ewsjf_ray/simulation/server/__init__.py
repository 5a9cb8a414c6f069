"""A stand-in for `vllm serve` that runs the step model in real time, with no model or GPU."""
