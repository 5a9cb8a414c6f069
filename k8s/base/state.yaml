# `state_dir`: policies, their history and Tune's results. Only the head pod mounts it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ewsjf-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 5Gi
