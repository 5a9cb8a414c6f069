# The paper's mode: each trial runs on the Router, with real users. One that harms them ends early.
# Any `tuning` setting may go here. It replaces the application's for this round.
mode: live
trials: 8
trial_interval: 10m # confirming a winner takes two more intervals
min_gain: 0.1 # the load differs between trials, so small gains are noise
