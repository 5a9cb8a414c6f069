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
        args:
          engine:
            backend: external
            # The port is the pods' own, as a headless Service maps none.
            urls: [dns+http://vllm-pods.ewsjf.svc:8000]
            # What the pods were started with. `ewsjf init --url` suggests these two.
            vllm_args:
              max-num-batched-tokens: 4096
              long-prefill-token-threshold: 2048
          tuning:
            every: 10m
          state_dir: /var/lib/ewsjf
