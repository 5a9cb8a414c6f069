# Not a RayJob: that must name its RayCluster, and a RayService gives each a random name.
apiVersion: batch/v1
kind: Job
metadata:
  name: ewsjf-tune
spec:
  backoffLimit: 0
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: ewsjf-tune
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: submit
          image: ewsjf-ray
          command: [ray, job, submit, --address, "http://ewsjf-head-svc:8265", --]
          args: [ewsjf, tune, --trials, "64"]
          env:
            - name: NVIDIA_VISIBLE_DEVICES
              value: void
            - name: RAY_AUTH_MODE
              value: token
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: {name: ewsjf-ray-token, key: auth_token}
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {}
