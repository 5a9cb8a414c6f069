# The paper's layout: one engine, tensor-parallel over four A100-80GB.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ewsjf
resources:
  - ../../base
components:
  - ../../gpu-worker
images:
  - {name: ewsjf-ray, newName: ewsjf-ray, newTag: 0.1.0}
patches:
  - path: serve-config.yaml
    target: {kind: RayService}
  # One engine has one metrics port. Prometheus would report the other three as down.
  - target: {kind: RayService}
    patch: |
      - op: replace
        path: /spec/rayClusterConfig/workerGroupSpecs/0/template/spec/containers/0/ports
        value:
          - {name: serve, containerPort: 8000}
          - {name: metrics, containerPort: 8080}
          - {name: vllm-0, containerPort: 8100}
