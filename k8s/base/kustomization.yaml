# The head pod and what surrounds it. An overlay adds the Serve config, and any GPUs.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ewsjf
resources:
  - environment.yaml
  - network-policy.yaml
  - ray-service.yaml
  - state.yaml
