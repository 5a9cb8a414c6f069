# For `promtool test rules`. One application is healthy, and each other has one fault.
rule_files: [rules.yaml]
tests:
  - name: each fault raises its own alert, and nothing else does
    interval: 1m
    input_series:
      - series: ray_ewsjf_engines_ready{application="healthy"}
        values: 4x30
      - series: ray_ewsjf_requests_total{application="healthy", outcome="completed"}
        values: 0+600x30
      - series: ray_ewsjf_requests_total{application="healthy", outcome="engine_refused"}
        values: 0+600x30
      - series: ray_ewsjf_requests_total{application="healthy", outcome="engine_lost"}
        values: 0+1x30
      - series: ray_ewsjf_ttft_seconds_bucket{application="healthy", length_class="short", le="0.5"}
        values: 0+600x30
      - series: ray_ewsjf_ttft_seconds_bucket{application="healthy", length_class="short", le="+Inf"}
        values: 0+600x30
      - series: ray_ewsjf_queue_oldest_wait_seconds{application="healthy", queue="1"}
        values: 5x30

      - series: ray_ewsjf_engines_ready{application="engineless"}
        values: 0x30

      - series: ray_ewsjf_requests_total{application="failing", outcome="completed"}
        values: 0+600x30
      - series: ray_ewsjf_requests_total{application="failing", outcome="engine_lost"}
        values: 0+60x30

      - series: ray_ewsjf_requests_total{application="full", outcome="completed"}
        values: 0+600x30
      - series: ray_ewsjf_requests_total{application="full", outcome="queue_full"}
        values: 0+60x30

      - series: ray_ewsjf_ttft_seconds_bucket{application="slow", length_class="short", le="3"}
        values: 0+600x30
      - series: ray_ewsjf_ttft_seconds_bucket{application="slow", length_class="short", le="+Inf"}
        values: 0+600x30

      - series: ray_ewsjf_queue_oldest_wait_seconds{application="behind", queue="9"}
        values: 90x30

      - series: ray_ewsjf_slo_requests_total{application="healthy", result="met"}
        values: 0+600x30
      - series: ray_ewsjf_slo_requests_total{application="healthy", result="missed"}
        values: 0+1x30
      - series: ray_ewsjf_slo_requests_total{application="missing", result="met"}
        values: 0+600x30
      - series: ray_ewsjf_slo_requests_total{application="missing", result="missed"}
        values: 0+60x30

      - series: ray_ewsjf_storage_errors{application="healthy"}
        values: 0x30
      - series: ray_ewsjf_storage_errors{application="diskless"}
        values: 1x30
    promql_expr_test:
      - expr: count by (alertname, application) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="EwsjfNoEngine", application="engineless"}'}
          - {value: 1, labels: '{alertname="EwsjfRequestsFailing", application="failing"}'}
          - {value: 1, labels: '{alertname="EwsjfRequestsRefused", application="full"}'}
          - {value: 1, labels: '{alertname="EwsjfShortRequestsSlow", application="slow"}'}
          - {value: 1, labels: '{alertname="EwsjfBacklogOld", application="behind"}'}
          - {value: 1, labels: '{alertname="EwsjfSloMissed", application="missing"}'}
          - {value: 1, labels: '{alertname="EwsjfStorageFailing", application="diskless"}'}

  - name: a Router that stops reporting is noticed
    interval: 1m
    input_series:
      - series: ray_ewsjf_engines_ready{application="gone"}
        values: 4 4 stale
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {value: 1, labels: '{alertname="EwsjfRouterDown"}'}
