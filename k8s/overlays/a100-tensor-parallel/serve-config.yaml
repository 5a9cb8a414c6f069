apiVersion: ray.io/v1
kind: RayService
metadata:
  name: ewsjf
spec:
  serveConfigV2: |
    proxy_location: EveryNode
    http_options: {host: 0.0.0.0, port: 8000}
    applications:
      - name: ewsjf
        import_path: ewsjf_ray.app:build
        route_prefix: /
        deployments:
          # Both would otherwise start on the head, before the worker has joined.
          - {name: Router, max_replicas_per_node: 1}
        args:
          router:
            replicas: 2
          engine:
            # Not `auto`: KubeRay deploys before the worker has brought its GPUs.
            backend: vllm
            replicas: 1
            model: meta-llama/Llama-2-13b-chat-hf
            profile: llama2-13b-a100-tp4
            vllm_args:
              tensor-parallel-size: 4
          tuning:
            every: 10m
          state_dir: /var/lib/ewsjf
