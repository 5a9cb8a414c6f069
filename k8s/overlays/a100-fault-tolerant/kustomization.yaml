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
  # Either pod may now be evicted, but not both at once.
  - target: {kind: PodDisruptionBudget}
    patch: |
      - op: remove
        path: /spec/selector/matchLabels/ray.io~1node-type
