apiVersion: ray.io/v1
kind: RayService
metadata:
  name: ewsjf
spec:
  # The head is ready before any application is. A worker is ready once Serve routes to a Router.
  excludeHeadPodFromServeSvc: true
  rayClusterConfig:
    workerGroupSpecs:
      - groupName: gpu
        replicas: 1
        minReplicas: 1
        maxReplicas: 1
        rayStartParams:
          # Keeps tuning trials away from vLLM, and on the pod that mounts `state_dir`.
          num-cpus: "0"
          object-store-memory: "500000000"
        template:
          metadata:
            labels:
              app.kubernetes.io/instance: ewsjf
          spec:
            # Longer than `engine.drain_timeout`.
            terminationGracePeriodSeconds: 660
            automountServiceAccountToken: false
            enableServiceLinks: false
            # Set by NVIDIA's GPU feature discovery: any GPU with 80 GB or more.
            affinity:
              nodeAffinity:
                requiredDuringSchedulingIgnoredDuringExecution:
                  nodeSelectorTerms:
                    - matchExpressions:
                        - {key: nvidia.com/gpu.memory, operator: Gt, values: ["79000"]}
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            securityContext:
              runAsNonRoot: true
              runAsUser: 10001
              runAsGroup: 10001
              fsGroup: 10001
              fsGroupChangePolicy: OnRootMismatch
              seccompProfile: {type: RuntimeDefault}
            containers:
              - name: ray-worker
                image: ewsjf-ray
                envFrom:
                  - configMapRef: {name: ewsjf-environment}
                env:
                  - name: HF_HOME
                    value: /models/huggingface
                  - name: VLLM_CACHE_ROOT
                    value: /models/vllm
                  - name: HF_TOKEN
                    valueFrom:
                      secretKeyRef: {name: ewsjf-huggingface, key: token, optional: true}
                  # A Router runs here too.
                  - name: EWSJF_API_KEY
                    valueFrom:
                      secretKeyRef: {name: ewsjf-keys, key: api-key}
                  - name: EWSJF_ADMIN_KEY
                    valueFrom:
                      secretKeyRef: {name: ewsjf-keys, key: admin-key}
                ports:
                  - {name: serve, containerPort: 8000}
                  - {name: metrics, containerPort: 8080}
                  # Each engine relays its vLLM's /metrics on one of these.
                  - {name: vllm-0, containerPort: 8100}
                  - {name: vllm-1, containerPort: 8101}
                  - {name: vllm-2, containerPort: 8102}
                  - {name: vllm-3, containerPort: 8103}
                resources:
                  requests: {cpu: "24", memory: 160Gi, nvidia.com/gpu: "4"}
                  limits: {memory: 160Gi, nvidia.com/gpu: "4"}
                # None waits for the model. A slow load restarts nothing, and while no engine is
                # ready, callers get a 503 and not a refused connection.
                startupProbe:
                  httpGet: {path: /api/healthz, port: 52365}
                  periodSeconds: 5
                  timeoutSeconds: 5
                  failureThreshold: 60
                readinessProbe:
                  httpGet: {path: /-/healthz, port: 8000}
                  periodSeconds: 5
                  timeoutSeconds: 5
                  failureThreshold: 2
                livenessProbe:
                  httpGet: {path: /api/healthz, port: 52365}
                  periodSeconds: 10
                  timeoutSeconds: 5
                  failureThreshold: 12
                securityContext:
                  allowPrivilegeEscalation: false
                  readOnlyRootFilesystem: true
                  capabilities: {drop: [ALL]}
                volumeMounts:
                  - {name: models, mountPath: /models}
                  - {name: shm, mountPath: /dev/shm}
                  - {name: home, mountPath: /home/ewsjf}
                  - {name: tmp, mountPath: /tmp}
            volumes:
              - name: models
                persistentVolumeClaim: {claimName: ewsjf-models}
              # For tensor-parallel workers, and the KV cache of `kv-offloading-size`. With no size
              # limit of its own, it may grow to the pod's memory limit.
              - name: shm
                emptyDir: {medium: Memory}
              - name: home
                emptyDir: {}
              - name: tmp
                emptyDir: {}
