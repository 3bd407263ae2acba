# promtool test rules rules_test.yml. Each rule is seen quiet, and seen firing.
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'break_glass_grants_total{scope="org",event="created",instance="a"}', values: 3 3 _ 3x6 4x20}
      - {series: 'break_glass_grants_total{scope="org",event="created",instance="b"}', values: 3x9 4x20}
    alert_rule_test:
      - {alertname: BreakGlassActivated, eval_time: 8m}
      - {alertname: BreakGlassActivated, eval_time: 20m}
      - alertname: BreakGlassActivated
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, scope: org}
            exp_annotations: {summary: "Emergency access to org was granted."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_active{instance="a"}', values: 1x130 0x10}
      - {series: 'break_glass_active{instance="b"}', values: 1x50 stale _x9 1x69 0x10}
    alert_rule_test:
      - {alertname: BreakGlassStillActiveTooLong, eval_time: 119m}
      - {alertname: BreakGlassStillActiveTooLong, eval_time: 135m}
      - alertname: BreakGlassStillActiveTooLong
        eval_time: 121m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Emergency access has been open for over two hours."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_grants_total{scope="org",event="denied"}', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: BreakGlassDenied, eval_time: 8m}
      - alertname: BreakGlassDenied
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, scope: org}
            exp_annotations: {summary: "Someone asked for emergency access to org and was denied."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_active', values: 0x5 stale}
    alert_rule_test:
      - {alertname: BreakGlassDown, eval_time: 5m}
      - alertname: BreakGlassDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No breakglass process is reporting."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_alert_failures_total{channel="slack"}', values: 0x9 2x9}
    alert_rule_test:
      - {alertname: BreakGlassAlertsFailing, eval_time: 8m}
      - alertname: BreakGlassAlertsFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, channel: slack}
            exp_annotations: {summary: "slack has not been accepting messages."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_alert_seconds_sum{channel="slack"}', values: 0 1x8 29x9}
      - {series: 'break_glass_alert_seconds_count{channel="slack"}', values: 0 1x8 2x9}
    alert_rule_test:
      - {alertname: BreakGlassAlertsSlow, eval_time: 8m}
      - alertname: BreakGlassAlertsSlow
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, channel: slack}
            exp_annotations: {summary: "slack takes over 10 s to accept an alert."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_gate_decisions_total{outcome="unavailable"}', values: 0x9 5x9}
    alert_rule_test:
      - {alertname: BreakGlassGateUnavailable, eval_time: 8m}
      - alertname: BreakGlassGateUnavailable
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "A gate refused requests because it could not record them."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_gate_decision_seconds_sum', values: 0+1x9 10+50x20}
      - {series: 'break_glass_gate_decision_seconds_count', values: 0+100x30}
    alert_rule_test:
      - {alertname: BreakGlassGateSlow, eval_time: 9m}
      - alertname: BreakGlassGateSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The gates take over 100 ms to decide."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_gate_decisions_total{outcome="token_invalid"}', values: 0+1x9 500x9}
    alert_rule_test:
      - {alertname: BreakGlassTokenGuessing, eval_time: 8m}
      - alertname: BreakGlassTokenGuessing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The gates are being shown many invalid tokens."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_projector_lag', values: 0 3 0 4x20}
    alert_rule_test:
      - {alertname: BreakGlassProjectorBehind, eval_time: 9m}
      - alertname: BreakGlassProjectorBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The Postgres tables are behind the log."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_reviews_overdue', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: BreakGlassReviewOverdue, eval_time: 4m}
      - alertname: BreakGlassReviewOverdue
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A session's review is overdue."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_skipped_events_total', values: 2x9 3x9}
    alert_rule_test:
      - {alertname: BreakGlassEventsSkipped, eval_time: 8m}
      - alertname: BreakGlassEventsSkipped
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Something wrote a message to the event log that is not a valid event."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_channel_up{channel="slack",instance="a"}', values: 0x20}
      - {series: 'break_glass_channel_up{channel="slack",instance="b"}', values: 1x9 0x10}
    alert_rule_test:
      - {alertname: BreakGlassChannelDown, eval_time: 9m}
      - {alertname: BreakGlassChannelDown, eval_time: 11m}
      - alertname: BreakGlassChannelDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: critical, channel: slack}
            exp_annotations: {summary: "slack would not accept an alert. Unless it gets only copies, emergency access may be denied."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_slack_button_up{instance="a"}', values: 0x20}
      - {series: 'break_glass_slack_button_up{instance="b"}', values: 1x9 0x10}
    alert_rule_test:
      - {alertname: BreakGlassSlackButtonDown, eval_time: 12m}
      - alertname: BreakGlassSlackButtonDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No api is connected to Slack, so the Revoke button does nothing."}

  - interval: 1m
    input_series:
      - {series: 'break_glass_channel_up{channel="slack"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: BreakGlassNoAlerter, eval_time: 5m}
      - alertname: BreakGlassNoAlerter
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No alerter is reporting, so emergency access would be denied."}

  # The test's clock starts at 0, so this alert passed 90 days less 5 minutes before it.
  - interval: 1m
    input_series:
      - {series: 'break_glass_last_test_alert_timestamp_seconds', values: -7775700x10}
    alert_rule_test:
      - {alertname: BreakGlassUntested, eval_time: 4m}
      - alertname: BreakGlassUntested
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No test alert has passed for 90 days. Run breakglass doctor --send."}

  # The second process knows of no limit.
  - interval: 1m
    input_series:
      - {series: 'break_glass_log_bytes{instance="a"}', values: 79 80}
      - {series: 'break_glass_log_limit_bytes{instance="a"}', values: 100 100}
      - {series: 'break_glass_log_bytes{instance="b"}', values: 79 80}
      - {series: 'break_glass_log_limit_bytes{instance="b"}', values: 0 0}
    alert_rule_test:
      - {alertname: BreakGlassLogFilling, eval_time: 0m}
      - alertname: BreakGlassLogFilling
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The log has used 80% of its space. At 90% uses and new grants are refused."}

  # A gate closes, and later the projector alone knows of a lost use.
  - interval: 1m
    input_series:
      - {series: 'break_glass_log_closed', values: 0 1 0 0}
      - {series: 'break_glass_log_damaged', values: 0 0 1 0}
    alert_rule_test:
      - {alertname: BreakGlassLogDamaged, eval_time: 0m}
      - alertname: BreakGlassLogDamaged
        eval_time: 1m
        exp_alerts: &damaged
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The log is damaged, and emergency access may be closed. Run breakglass doctor."}
      - {alertname: BreakGlassLogDamaged, eval_time: 2m, exp_alerts: *damaged}
      - {alertname: BreakGlassLogDamaged, eval_time: 3m}

  # One of two gates stops, and so does the only granter.
  - interval: 1m
    input_series:
      - {series: 'break_glass_role_up{role="api"}', values: 1x10}
      - {series: 'break_glass_role_up{role="projector"}', values: 1x10}
      - {series: 'break_glass_role_up{role="gate",instance="a"}', values: 1x10}
      - {series: 'break_glass_role_up{role="gate",instance="b"}', values: 1 1 stale}
      - {series: 'break_glass_role_up{role="granter"}', values: 1 1 stale}
      - {series: 'break_glass_certificate_expiring', values: 0 1}
      - {series: 'break_glass_config_reload_failed', values: 0 1}
    alert_rule_test:
      - {alertname: BreakGlassRoleDown, eval_time: 3m}
      - alertname: BreakGlassRoleDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, role: granter}
            exp_annotations: {summary: No granter is reporting.}
      - {alertname: BreakGlassCertificateExpiring, eval_time: 0m}
      - alertname: BreakGlassCertificateExpiring
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: A certificate in tls_cert expires soon. Renew it.}
      - {alertname: BreakGlassReloadFailed, eval_time: 0m}
      - alertname: BreakGlassReloadFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A process refused its new config, and still has the old targets."}

  # One of two gates has a stale password, and the recordings fill.
  - interval: 1m
    input_series:
      - {series: 'break_glass_target_up{target="orders-db",instance="a"}', values: 1x10}
      - {series: 'break_glass_target_up{target="orders-db",instance="b"}', values: 1 0x9}
      - {series: 'break_glass_recordings_bytes', values: 79 80}
      - {series: 'break_glass_recordings_limit_bytes', values: 100 100}
    alert_rule_test:
      - {alertname: BreakGlassTargetDown, eval_time: 2m}
      - alertname: BreakGlassTargetDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, target: orders-db}
            exp_annotations: {summary: "A gate cannot log in to orders-db, so a grant would not open it."}
      - {alertname: BreakGlassRecordingsFilling, eval_time: 0m}
      - alertname: BreakGlassRecordingsFilling
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The recordings have used 80% of their space. When they are full, targets refuse all work."}

  # A rollout leaves one of two apis behind.
  - interval: 1m
    input_series:
      - {series: 'break_glass_config_differs{role="api",instance="a"}', values: 0x40}
      - {series: 'break_glass_config_differs{role="api",instance="b"}', values: 1x40}
    alert_rule_test:
      - {alertname: BreakGlassConfigDiffers, eval_time: 20m}
      - alertname: BreakGlassConfigDiffers
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, role: api}
            exp_annotations: {summary: A copy of the api runs with another config than the one on record.}
