"""EWSJF scheduling for vLLM on Ray Serve. The Python interface is `ewsjf_ray.app:build` alone."""
