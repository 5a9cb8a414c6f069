engine:
  backend: simulated
  model: meta-llama/Llama-2-13b-chat-hf
  replicas: auto
  vllm_args: {}
  urls: []
  command: null
  env: {}
  gpus: auto
  cpus: 0
  tokenizer: null
  profile: llama2-13b-a100
  autoscaling:
    min_replicas: 1
    max_replicas: 2
    upscale_delay: 30
    downscale_delay: 600
  startup_timeout: 1800
  drain_timeout: 600
  hang_timeout: 120
models: []
router:
  replicas: 1
  retries: 2
  keepalive_after: null
  image_tokens: 1024
scheduler:
  policy: ewsjf
  initial:
    weights:
      base:
        slope: 0.0
        intercept: 1.0
      urgency:
        slope: 0.0
        intercept: 2.5
      fairness:
        slope: 0.0
        intercept: 1.0
    partitioning:
      scale: log
      split_ratio: 2.0
      max_queues: 32
      bubble_width: 2
      empty_seconds: 120.0
    admission:
      prefill_steps: 1.5
      pace_s: 0.08
      pace_hold_s: 20.0
      lane: true
      short_tokens: 200
      step_overhead: 0.1
      long_share: 0.6
      kv_headroom: 0.12
    placement:
      by_length: false
      patience: 3.0
      prefix_affinity: true
      affinity_weight: 6.0
    cache:
      keep_warm: true
      horizon_scale: 1.5
      rotation_boost: 2.0
  guard:
    overdue_after: 5.0
    share: 0.4
    rotation_share: 0.15
learning:
  history: 100000
  window: 2000
  repartition_every: 600
  adjust_every: 10
limits:
  max_waiting: 16384
  max_waiting_bytes: 2147483648
  max_body_bytes: 134217728
  max_json_depth: 256
  max_wait: 600
  max_stall: 60
access:
  keys: []
  tenant_weights: {}
tuning:
  every: null
  mode: replay
  trials: 32
  max_cpus: 4
  min_requests: 500
  replay_engine_time: 7200
  replay_requests: 5000
  trial_interval: 600
  min_gain: 0.03
  watch: 300
  keep_rounds: 20
  reward:
    compactness: 0.02
    balance: 0.02
    proliferation: 0.01
    user: 1.0
slo:
  ttft: 2.0
  ttft_per_1k_tokens: null
  tpot: 0.08
state_dir: ewsjf_state
