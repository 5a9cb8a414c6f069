apiVersion: v1
kind: ConfigMap
metadata:
  name: ewsjf-environment
data:
  RAY_USAGE_STATS_ENABLED: "0"
  # Serve's HAProxy mode. The NetworkPolicy closes the extra ports that it opens.
  RAY_SERVE_ENABLE_HA_PROXY: "1"
  # On one event loop, a slow client slows its own stream instead of filling a buffer.
  RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD: "0"
  # A waiting request holds a connection. 0 takes as many as the limit on open files allows.
  RAY_SERVE_HAPROXY_MAXCONN: "0"
  # HAProxy reloads when routes change. By default that cuts its open streams after 120 s.
  RAY_SERVE_HAPROXY_HARD_STOP_AFTER_S: "3600"
