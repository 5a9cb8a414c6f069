# Weights and vLLM's compiled kernels, so that a restart neither downloads nor compiles.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ewsjf-models
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 200Gi
