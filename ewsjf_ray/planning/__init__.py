"""How many engines a workload needs, and of which kind."""
