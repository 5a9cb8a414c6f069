"""`python -m ewsjf_ray.engines.simulated --port 8000`: one simulated engine, without Ray."""

from ewsjf_ray.simulation.server.main import main

if __name__ == "__main__":
    main()
