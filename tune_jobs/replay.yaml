# Trials run the simulator on recorded traffic, so no user meets a bad policy.
# Any `tuning` setting may go here. It replaces the application's for this round.
mode: replay
trials: 64
max_cpus: 4 # at most; only spare CPUs are used
replay_requests: 5000 # the newest 40% are kept from the search, to check its winner on
min_gain: 0.03
reward: # the lambdas of Eq. 5
  compactness: 0.02
  balance: 0.02
  proliferation: 0.01
  user: 1.0
