apiVersion: v1
kind: ConfigMap
metadata:
  name: ewsjf-environment
data:
  RAY_USAGE_STATS_ENABLED: "0"
  # At Ray's default of 15, any other process outranks the Router and vLLM.
  RAY_worker_niceness: "0"
  # Serve's HAProxy mode. The NetworkPolicy closes the extra ports that it opens.
  RAY_SERVE_ENABLE_HA_PROXY: "1"
  # On one event loop, a slow client slows its own stream instead of filling a buffer.
  RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD: "0"
  # A waiting request holds a connection. 0 takes as many as the limit on open files allows.
  RAY_SERVE_HAPROXY_MAXCONN: "0"
  # HAProxy reloads when routes change. By default that cuts its open streams after 120 s.
  RAY_SERVE_HAPROXY_HARD_STOP_AFTER_S: "3600"
  # Without this wrapper, HAProxy misses many hang-ups.
  RAY_SERVE_HAPROXY_BINARY_PATH: /opt/ewsjf/haproxy
  # Serve has no setting for TCP keep-alives, and writes this one into HAProxy's defaults as it is.
  # They end the calls to a Router whose node has vanished after 25 s. A timeout would also end
  # a long call that is not streamed.
  RAY_SERVE_HAPROXY_RETRY_ON: |-
    conn-failure
    option srvtcpka
    srvtcpka-idle 10s
    srvtcpka-intvl 5s
    srvtcpka-cnt 3
  # The most that a call's headers may come to.
  RAY_SERVE_HAPROXY_TUNE_BUFSIZE: "65536"
  # Serve replaces a proxy that is not up in time, and 5 s is too little on a busy node.
  RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S: "60"
  # A Router that leaves serves on for this long, until HAProxy has stopped reusing its connections.
  RAY_SERVE_DIRECT_INGRESS_MIN_DRAINING_PERIOD_S: "5"
  # On SIGTERM, a pod's replicas have this long to finish their requests. Above
  # `engine.drain_timeout`, Serve would first wait for replacements, for which there is no GPU.
  RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S: "600"
