apiVersion: ray.io/v1
kind: RayService
metadata:
  name: ewsjf
spec:
  # The default, NewCluster, waits for a second set of GPUs. docs/kubernetes.md has the procedure.
  upgradeStrategy:
    type: None
  # For those who choose NewCluster: the default of 60 s would cut long streams.
  rayClusterDeletionDelaySeconds: 660
  rayClusterConfig:
    rayVersion: 2.61.0
    authOptions:
      mode: token
      secretName: ewsjf-ray-token
    headGroupSpec:
      rayStartParams:
        # Tuning trials take from these. The pod's other CPUs are for a Router, the manager and Ray.
        num-cpus: "4"
        num-gpus: "0"
        # Requests never pass through the object store.
        object-store-memory: "500000000"
      template:
        metadata:
          labels:
            app.kubernetes.io/instance: ewsjf
        spec:
          # Longer than `engine.drain_timeout`.
          terminationGracePeriodSeconds: 660
          automountServiceAccountToken: false
          # A Service named ewsjf-* would otherwise add EWSJF_* variables.
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: ray-head
              image: ewsjf-ray
              envFrom:
                - configMapRef: {name: ewsjf-environment}
              env:
                # vLLM's image would otherwise see every GPU of the node.
                - name: NVIDIA_VISIBLE_DEVICES
                  value: void
                - name: EWSJF_API_KEY
                  valueFrom:
                    secretKeyRef: {name: ewsjf-keys, key: api-key}
                - name: EWSJF_ADMIN_KEY
                  valueFrom:
                    secretKeyRef: {name: ewsjf-keys, key: admin-key}
                # The Router fetches the model's tokenizer.
                - name: HF_TOKEN
                  valueFrom:
                    secretKeyRef: {name: ewsjf-huggingface, key: token, optional: true}
              ports:
                - {name: serve, containerPort: 8000}
                - {name: metrics, containerPort: 8080}
                - {name: dashboard, containerPort: 8265}
                - {name: gcs-server, containerPort: 6379}
              resources:
                requests: {cpu: "8", memory: 16Gi}
                limits: {memory: 16Gi}
              # These ask Ray, not the application: KubeRay deploys only to a head that is ready.
              startupProbe:
                httpGet: {path: /api/healthz, port: 52365}
                periodSeconds: 5
                timeoutSeconds: 5
                failureThreshold: 60
              readinessProbe:
                httpGet: {path: /api/healthz, port: 52365}
                periodSeconds: 5
                timeoutSeconds: 5
                failureThreshold: 6
              livenessProbe:
                httpGet: {path: /api/healthz, port: 52365}
                periodSeconds: 10
                timeoutSeconds: 5
                failureThreshold: 12
              lifecycle:
                preStop:
                  exec:
                    command: [python, /opt/ewsjf/drain_head.py, "1"]
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: state, mountPath: /var/lib/ewsjf}
                - {name: shm, mountPath: /dev/shm}
                - {name: home, mountPath: /home/ewsjf}
                - {name: tmp, mountPath: /tmp}
          volumes:
            - name: state
              persistentVolumeClaim: {claimName: ewsjf-state}
            - name: shm
              emptyDir: {medium: Memory, sizeLimit: 1Gi}
            - name: home
              emptyDir: {}
            - name: tmp
              emptyDir: {}
