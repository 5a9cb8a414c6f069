# As `a100`, with Ray's state in Redis, so that engines and streams outlive the head pod.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ewsjf
resources:
  - ../a100
  - redis.yaml
patches:
  - target: {kind: RayService}
    patch: |
      - op: add
        path: /spec/rayClusterConfig/gcsFaultToleranceOptions
        value:
          redisAddress: ewsjf-redis:6379
          redisPassword:
            valueFrom:
              secretKeyRef: {name: ewsjf-redis, key: password}
  # Any pod may now be evicted, one at a time: of the head and N workers, N must stay.
  - target: {kind: PodDisruptionBudget, name: ewsjf}
    patch: |
      - op: remove
        path: /spec/selector/matchLabels/ray.io~1node-type
  - patch: |
      $patch: delete
      apiVersion: policy/v1
      kind: PodDisruptionBudget
      metadata: {name: ewsjf-workers, namespace: ewsjf}
replacements:
  - source: {kind: RayService, fieldPath: spec.rayClusterConfig.workerGroupSpecs.0.replicas}
    targets:
      - select: {kind: PodDisruptionBudget, name: ewsjf}
        fieldPaths: [spec.minAvailable]
