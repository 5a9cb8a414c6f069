# Four engines of one A100-80GB each.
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
