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
            backend: simulated
            replicas: 2
          tuning:
            every: 10m
            max_cpus: 1
          state_dir: /var/lib/ewsjf
