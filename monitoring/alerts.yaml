# What is under `spec` is also a rule file for plain Prometheus: see docs/monitoring.md.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: ewsjf
spec:
  groups:
    - name: ewsjf
      rules:
        - alert: EwsjfRouterDown
          expr: absent(ray_ewsjf_engines_ready)
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: No queue manager reports metrics.
            description: Run `serve status`. If the application runs, check Prometheus' token.

        - alert: EwsjfNoEngine
          expr: max by (namespace, application, model) (ray_ewsjf_engines_ready) == 0
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.application }}{{ with $labels.model }} ({{ . }}){{ end }} has no engine to send requests to."
            description: "`serve status` shows vLLM's own error if an engine fails to start."

        - alert: EwsjfRequestsFailing
          expr: |
            sum by (namespace, application, model) (rate(ray_ewsjf_requests_total{
              outcome=~"engine_error|engine_lost|no_engine|no_queue_manager|internal_error"}[5m]))
            / sum by (namespace, application, model) (rate(ray_ewsjf_requests_total[5m])) > 0.01
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.application }}{{ with $labels.model }} ({{ . }}){{ end }} fail."
            description: The Outcomes panel names the cause, and the engines' logs have the detail.

        - alert: EwsjfStorageFailing
          expr: max by (namespace, application) (ray_ewsjf_storage_errors) > 0
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.application }} cannot store its usage, request log or batches."
            description: "`ewsjf status` gives the cause, which is often a full disk."

        - alert: EwsjfRequestsRefused
          expr: |
            sum by (namespace, application, model) (rate(ray_ewsjf_requests_total{
              outcome=~"queue_full|queue_bytes_full|waited_too_long|deadline_passed"}[5m]))
            / sum by (namespace, application, model) (rate(ray_ewsjf_requests_total[5m])) > 0.01
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.application }}{{ with $labels.model }} ({{ . }}){{ end }} refuses {{ $value | humanizePercentage }} of requests."
            description: More arrives than the engines can serve. Add engines.

        - alert: EwsjfShortRequestsSlow
          expr: |
            histogram_quantile(0.99, sum by (namespace, application, model, le) (
              rate(ray_ewsjf_ttft_seconds_bucket{length_class="short", class!="batch"}[5m]))) > 1
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "Short p99 TTFT on {{ $labels.application }}{{ with $labels.model }} ({{ . }}){{ end }} is {{ $value | humanizeDuration }}."
            description: If the policy has just changed, `ewsjf policy rollback` undoes that.

        - alert: EwsjfBacklogOld
          expr: max by (namespace, application, model) (ray_ewsjf_queue_oldest_wait_seconds) > 60
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "A request to {{ $labels.application }}{{ with $labels.model }} ({{ . }}){{ end }} has waited {{ $value | humanizeDuration }}."
            description: Long requests are bearing an overload, and will be refused at `limits.max_wait`.

        - alert: EwsjfSloMissed
          expr: |
            sum by (namespace, application, model) (rate(ray_ewsjf_slo_requests_total{result="missed"}[5m]))
            / sum by (namespace, application, model) (rate(ray_ewsjf_slo_requests_total[5m])) > 0.01
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.application }}{{ with $labels.model }} ({{ . }}){{ end }} miss the SLO."
            description: "`ewsjf plan` on the trace from /ewsjf/trace says how many engines would meet it."
