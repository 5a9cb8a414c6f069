"""The meta-optimizer: Ray Tune with HyperOpt, and the promotion of its winners."""
