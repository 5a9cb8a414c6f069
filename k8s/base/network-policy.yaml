apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ewsjf
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/instance: ewsjf
  policyTypes: [Ingress]
  ingress:
    # Inference, from anywhere.
    - ports:
        - port: 8000
    # Ray's own traffic, and the Routers' to the manager and the engines.
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/instance: ewsjf
    # Ray's dashboard, through which KubeRay deploys and the tuning job is submitted.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kuberay-system
        - podSelector:
            matchLabels:
              app.kubernetes.io/instance: ewsjf-tune
      ports:
        - port: 8265
    # Ray's metrics, and vLLM's.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: 8080
        - port: 8100
          endPort: 8103
