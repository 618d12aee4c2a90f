# Prometheus alert rules. They expect the admin port to be scraped as job="doorward".
groups:
  - name: doorward
    rules:
      - alert: DoorwardDown
        expr: absent(up{job="doorward"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica answers, so gateways are refusing every request.

      - alert: DoorwardCannotDecide
        expr: |
          sum by (job, code) (rate(doorward_decisions_total{code=~".+_unavailable|overloaded"}[5m]))
            / on (job) group_left sum by (job) (rate(doorward_decisions_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of checks end in {{ $labels.code }}.

      # These also count as `overloaded` above, and no number of replicas mends them.
      - alert: DoorwardChecksPanic
        expr: sum by (job) (increase(doorward_check_panics_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A bug is refusing checks. The log's `panic` lines say where.

      - alert: DoorwardKeysMissing
        expr: min by (job, authenticator) (doorward_keys_usable) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A replica has no keys for {{ $labels.authenticator }}, and refuses its tokens.

      - alert: DoorwardKeyRefreshFailing
        expr: sum by (job, authenticator) (rate(doorward_key_refreshes_total{result="error"}[2m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The keys of {{ $labels.authenticator }} cannot be fetched, and the old ones will lapse.

      - alert: DoorwardReloadFailing
        expr: max by (job) (doorward_reload_failing) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The policy on disk is not in force, and a restart may fail. /status has the error.

      # `increase` misses the event that creates a series, so a new series counts too.
      - alert: DoorwardFailedOpen
        expr: |
          count by (job, backend) (
            increase(doorward_failed_open_total[10m]) > 0
              or (doorward_failed_open_total > 0 unless doorward_failed_open_total offset 10m)
          )
        labels: {severity: warning}
        annotations:
          summary: Requests passed without the word of {{ $labels.backend }}.

      - alert: DoorwardBreakerOpen
        expr: max by (job, backend) (max_over_time(doorward_breaker_open[2m])) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The backend {{ $labels.backend }} keeps failing, and calls to it are paused.

      # Of backends, not of whole checks: those include the time that people take to approve.
      - alert: DoorwardBackendSlow
        expr: |
          histogram_quantile(0.99,
            sum by (job, backend, le) (rate(doorward_backend_duration_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of calls to {{ $labels.backend }} take more than 250 ms.

      - alert: DoorwardApprovalsUnanswered
        expr: sum by (job) (increase(doorward_approvals_settled_total{status="expired"}[30m])) > 5
        labels: {severity: warning}
        annotations:
          summary: Requests are expiring before anybody decides them.

      - alert: DoorwardLogLinesDropped
        expr: sum by (job) (rate(doorward_log_lines_dropped_total[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The log is not read fast enough, so decisions are missing from it.

      - alert: DoorwardWatchFailing
        expr: max by (job, kind) (doorward_kubernetes_watches_failing) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Changes to {{ $labels.kind }} resources do not reach Doorward, which serves what it last saw.
