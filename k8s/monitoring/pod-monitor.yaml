apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: ewsjf
spec:
  selector:
    matchLabels:
      app.kubernetes.io/instance: ewsjf
  podMetricsEndpoints:
    # Ray's metrics and ours. Token authentication guards them too.
    - port: metrics
      interval: 15s
      authorization:
        credentials: {name: ewsjf-ray-token, key: auth_token}
    - {port: vllm-0, interval: 15s}
    - {port: vllm-1, interval: 15s}
    - {port: vllm-2, interval: 15s}
    - {port: vllm-3, interval: 15s}
