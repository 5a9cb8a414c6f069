# Without the head, every engine ends after a minute. So a node drain must not evict it.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ewsjf
spec:
  minAvailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/instance: ewsjf
      ray.io/node-type: head
---
# Workers go one at a time. `maxUnavailable` would say so, but Kubernetes honours that only for
# owners that it can scale, and a RayCluster is none. Keep this one below the number of workers.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ewsjf-workers
spec:
  minAvailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/instance: ewsjf
      ray.io/node-type: worker
