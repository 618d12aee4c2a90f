# promtool test rules alerts.test.yaml
# Each alert is shown to be quiet at one time and to fire at another.
rule_files: [alerts.yaml]

tests:
  - interval: 1m
    input_series:
      - series: up{job="doorward", instance="a"}
        values: 1x10 0x30
      - series: up{job="doorward", instance="b"}
        values: 0x40
    alert_rule_test:
      - {alertname: DoorwardDown, eval_time: 10m, exp_alerts: []}
      - alertname: DoorwardDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No replica answers, so gateways are refusing every request.

  - interval: 1m
    input_series:
      - series: doorward_decisions_total{job="doorward", code="ok"}
        values: 0+1000x40
      - series: doorward_decisions_total{job="doorward", code="policy_denied"}
        values: 0+500x40
      - series: doorward_decisions_total{job="doorward", code="backend_unavailable"}
        values: 0+5x15 175+100x20
    alert_rule_test:
      - {alertname: DoorwardCannotDecide, eval_time: 15m, exp_alerts: []}
      - alertname: DoorwardCannotDecide
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: doorward, code: backend_unavailable}
            exp_annotations:
              summary: Over 1% of checks end in backend_unavailable.

  - interval: 1m
    input_series:
      - series: doorward_keys_usable{job="doorward", instance="a", authenticator="corp"}
        values: 1x10 0x20
      - series: doorward_keys_usable{job="doorward", instance="b", authenticator="corp"}
        values: 1x30
    alert_rule_test:
      - {alertname: DoorwardKeysMissing, eval_time: 10m, exp_alerts: []}
      - alertname: DoorwardKeysMissing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: doorward, authenticator: corp}
            exp_annotations:
              summary: A replica has no keys for corp, and refuses its tokens.

  - interval: 1m
    input_series:
      - series: doorward_key_refreshes_total{job="doorward", authenticator="corp", result="error"}
        values: 0 1x15 13+12x20
    alert_rule_test:
      - {alertname: DoorwardKeyRefreshFailing, eval_time: 15m, exp_alerts: []}
      - alertname: DoorwardKeyRefreshFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: doorward, authenticator: corp}
            exp_annotations:
              summary: The keys of corp cannot be fetched, and the old ones will lapse.

  - interval: 1m
    input_series:
      - series: doorward_reload_failing{job="doorward"}
        values: 0 1 1 0x7 1x20
    alert_rule_test:
      - {alertname: DoorwardReloadFailing, eval_time: 10m, exp_alerts: []}
      - alertname: DoorwardReloadFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: doorward}
            exp_annotations:
              summary: The policy on disk is not in force, and a restart may fail. /status has the error.

  - interval: 1m
    input_series:
      - series: doorward_failed_open_total{job="doorward", backend="hr"}
        values: _x5 1x30
    alert_rule_test:
      - {alertname: DoorwardFailedOpen, eval_time: 25m, exp_alerts: []}
      - alertname: DoorwardFailedOpen
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: doorward, backend: hr}
            exp_annotations:
              summary: Requests passed without the word of hr.

  - interval: 1m
    input_series:
      - series: doorward_breaker_open{job="doorward", backend="hr"}
        values: 0 1 0x8 1x20
    alert_rule_test:
      - {alertname: DoorwardBreakerOpen, eval_time: 10m, exp_alerts: []}
      - alertname: DoorwardBreakerOpen
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: doorward, backend: hr}
            exp_annotations:
              summary: The backend hr keeps failing, and calls to it are paused.

  - interval: 1m
    input_series:
      - series: doorward_backend_duration_seconds_bucket{job="doorward", backend="hr", le="0.25"}
        values: 0+100x15 1500x25
      - series: doorward_backend_duration_seconds_bucket{job="doorward", backend="hr", le="1.0"}
        values: 0+100x40
      - series: doorward_backend_duration_seconds_bucket{job="doorward", backend="hr", le="+Inf"}
        values: 0+100x40
    alert_rule_test:
      - {alertname: DoorwardBackendSlow, eval_time: 15m, exp_alerts: []}
      - alertname: DoorwardBackendSlow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: doorward, backend: hr}
            exp_annotations:
              summary: Over 1% of calls to hr take more than 250 ms.

  - interval: 1m
    input_series:
      - series: doorward_approvals_settled_total{job="doorward", status="expired"}
        values: 0 1x10 2+1x20
    alert_rule_test:
      - {alertname: DoorwardApprovalsUnanswered, eval_time: 10m, exp_alerts: []}
      - alertname: DoorwardApprovalsUnanswered
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: doorward}
            exp_annotations:
              summary: Requests are expiring before anybody decides them.

  - interval: 1m
    input_series:
      - series: doorward_log_lines_dropped_total{job="doorward"}
        values: 0x10 0+50x20
    alert_rule_test:
      - {alertname: DoorwardLogLinesDropped, eval_time: 10m, exp_alerts: []}
      - alertname: DoorwardLogLinesDropped
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: doorward}
            exp_annotations:
              summary: The log is not read fast enough, so decisions are missing from it.

  - interval: 1m
    input_series:
      - series: doorward_check_panics_total{job="doorward"}
        values: 0x10 1x20
    alert_rule_test:
      - {alertname: DoorwardChecksPanic, eval_time: 10m, exp_alerts: []}
      - alertname: DoorwardChecksPanic
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: doorward}
            exp_annotations:
              summary: A bug is refusing checks. The log's `panic` lines say where.

  - interval: 1m
    input_series:
      - series: doorward_kubernetes_watches_failing{job="doorward", kind="AccessPolicy"}
        values: 0x10 1x20
    alert_rule_test:
      - {alertname: DoorwardWatchFailing, eval_time: 13m, exp_alerts: []}
      - alertname: DoorwardWatchFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: doorward, kind: AccessPolicy}
            exp_annotations:
              summary: Changes to AccessPolicy resources do not reach Doorward, which serves what it last saw.
