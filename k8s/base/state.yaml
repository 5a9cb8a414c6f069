# `state_dir`: policies, Tune's results, usage, and the files of the Batch API. Those may take 2 GiB
# for each tenant by default, so size it for yours. Only the head pod mounts it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ewsjf-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 5Gi
