# In front of vLLM pods that already run. It starts no engine, and needs no GPU.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ewsjf
resources:
  - ../../base
  - vllm-pods.yaml
images:
  - {name: ewsjf-ray, newName: ewsjf-ray, newTag: 0.1.0-no-gpu}
patches:
  - path: serve-config.yaml
    target: {kind: RayService}
  - target: {kind: RayService}
    patch: |
      - op: add
        path: /spec/rayClusterConfig/headGroupSpec/template/spec/containers/0/env/-
        value:
          name: EWSJF_ENGINE_KEY
          valueFrom:
            secretKeyRef: {name: ewsjf-engine-key, key: key, optional: true}
