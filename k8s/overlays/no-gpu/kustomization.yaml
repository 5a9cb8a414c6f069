# For trying it out: one small pod with two simulated engines.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ewsjf
resources:
  - ../../base
images:
  - {name: ewsjf-ray, newName: ewsjf-ray, newTag: 0.1.0-no-gpu}
patches:
  - path: serve-config.yaml
    target: {kind: RayService}
  - target: {kind: RayService}
    patch: |
      - op: replace
        path: /spec/rayClusterConfig/headGroupSpec/rayStartParams/num-cpus
        value: "2"
      - op: replace
        path: /spec/rayClusterConfig/headGroupSpec/template/spec/containers/0/resources
        value:
          requests: {cpu: "2", memory: 6Gi}
          limits: {memory: 6Gi}
