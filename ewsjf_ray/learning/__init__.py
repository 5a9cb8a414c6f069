"""The strategic loop: what the Router learns from the traffic it has served."""
