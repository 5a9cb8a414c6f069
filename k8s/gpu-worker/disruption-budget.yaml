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
