# Start it with `serve run serve_config.yaml`. As it stands, it runs one vLLM engine on each GPU of
# the cluster (four on a 4xA100 node), and a simulated engine where there is no GPU.
# docs/settings.md lists every setting. Keys come from the environment, never from this file:
# EWSJF_API_KEY guards all but /, /health and /ping, and EWSJF_ADMIN_KEY opens the admin routes.

proxy_location: HeadOnly # Routers and engines may be on any node
http_options:
  host: 127.0.0.1 # 0.0.0.0 serves other machines: set EWSJF_API_KEY first
  port: 8000

controller_options:
  runtime_env:
    env_vars: &serve_mode
      # HAProxy passes tokens on several times faster than Serve's Python proxy.
      RAY_SERVE_ENABLE_HA_PROXY: "1" # Linux only: on macOS, delete this line
      RAY_SERVE_HAPROXY_MAXCONN: "0" # as many connections as `ulimit -Hn` allows
      RAY_SERVE_HAPROXY_HARD_STOP_AFTER_S: "3600" # a reload must not cut a long stream
      RAY_SERVE_HAPROXY_TUNE_BUFSIZE: "65536" # the most that a call's headers may come to
      RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S: "60" # 5 s is too little on a small, busy machine
      # The second line has no switch of its own. Without it, HAProxy misses many hang-ups.
      RAY_SERVE_HAPROXY_RETRY_ON: "conn-failure\nno option splice-request"
      RAY_SERVE_DIRECT_INGRESS_MIN_DRAINING_PERIOD_S: "5" # HAProxy drops a Router first
      RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD: "0" # a slow reader then slows only its stream
      RAY_worker_niceness: "0" # at Ray's default of 15, any other process outranks the Router

applications:
  - name: ewsjf
    import_path: ewsjf_ray.app:build
    route_prefix: /
    runtime_env:
      env_vars: *serve_mode
    args:
      engine:
        backend: auto # auto | vllm | simulated | external
        model: meta-llama/Llama-2-13b-chat-hf # gated: export HF_TOKEN
        replicas: auto # GPUs / tensor-parallel size
        # Any `vllm serve` flag. The step flags default to what suits the model, GPU and SLO.
        vllm_args: {} # {tensor-parallel-size: 4} is one engine over four GPUs, as in the paper
        # autoscaling: {min_replicas: 1, max_replicas: 4}
        # urls: [http://127.0.0.1:8001]   # with `backend: external`: servers that already run
      # router: {replicas: 2}   # when one Router's core is not enough
      scheduler:
        policy: ewsjf # or a baseline: paper | fcfs | sjf | wspt | hrrn
      # slo: {ttft: 2s, ttft_per_1k_tokens: 100ms, tpot: 80ms}   # what to schedule for
      tuning:
        every: 10m # null turns the periodic job off
      state_dir: ewsjf_state # policies, traces and Tune results: a folder or an fsspec URI
