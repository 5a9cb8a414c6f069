# One worker pod that holds a node's four GPUs, and its model cache.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - disruption-budget.yaml
  - models.yaml
patches:
  - path: worker-group.yaml
    target: {kind: RayService}
