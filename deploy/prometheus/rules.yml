# Series that come from the log have the same value on every copy: take their max, never their sum.
groups:
  - name: breakglass
    rules:
      - alert: BreakGlassActivated
        expr: max by (scope) (increase(break_glass_grants_total{event="created"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Emergency access to {{ $labels.scope }} was granted.

      # Unbroken access is what counts, so a chain of renewals fires this too.
      - alert: BreakGlassStillActiveTooLong
        expr: max(break_glass_active) > 0
        for: 2h
        labels: {severity: critical}
        annotations:
          summary: Emergency access has been open for over two hours.

      - alert: BreakGlassDenied
        expr: max by (scope) (increase(break_glass_grants_total{event="denied"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Someone asked for emergency access to {{ $labels.scope }} and was denied.

      - alert: BreakGlassDown
        expr: absent(break_glass_active)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No breakglass process is reporting.

      - alert: BreakGlassChannelDown
        expr: max by (channel) (break_glass_channel_up) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.channel }} would not accept an alert. Unless it gets only copies, emergency access may be denied.'

      - alert: BreakGlassSlackButtonDown
        expr: max(break_glass_slack_button_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No api is connected to Slack, so the Revoke button does nothing.

      - alert: BreakGlassNoAlerter
        expr: absent(break_glass_channel_up)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No alerter is reporting, so emergency access would be denied.

      - alert: BreakGlassRoleDown
        expr: >-
          absent(break_glass_role_up{role="api"}) or absent(break_glass_role_up{role="granter"})
          or absent(break_glass_role_up{role="gate"}) or absent(break_glass_role_up{role="projector"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No {{ $labels.role }} is reporting.

      - alert: BreakGlassCertificateExpiring
        expr: max(break_glass_certificate_expiring) > 0
        labels: {severity: warning}
        annotations:
          summary: A certificate in tls_cert expires soon. Renew it.

      - alert: BreakGlassReloadFailed
        expr: max(break_glass_config_reload_failed) > 0
        labels: {severity: warning}
        annotations:
          summary: A process refused its new config, and still has the old targets.

      - alert: BreakGlassConfigDiffers
        expr: max by (role) (break_glass_config_differs) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: A copy of the {{ $labels.role }} runs with another config than the one on record.

      - alert: BreakGlassUntested
        expr: time() - max(break_glass_last_test_alert_timestamp_seconds) > 90 * 86400
        labels: {severity: warning}
        annotations:
          summary: No test alert has passed for 90 days. Run breakglass doctor --send.

      - alert: BreakGlassAlertsFailing
        expr: sum by (channel) (increase(break_glass_alert_failures_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.channel }} has not been accepting messages.'

      - alert: BreakGlassAlertsSlow
        expr: sum by (channel) (increase(break_glass_alert_seconds_sum[1h])) / sum by (channel) (increase(break_glass_alert_seconds_count[1h])) > 10
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.channel }} takes over 10 s to accept an alert.'

      - alert: BreakGlassGateUnavailable
        expr: sum(increase(break_glass_gate_decisions_total{outcome="unavailable"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A gate refused requests because it could not record them.

      - alert: BreakGlassGateSlow
        expr: sum(rate(break_glass_gate_decision_seconds_sum[5m])) / sum(rate(break_glass_gate_decision_seconds_count[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The gates take over 100 ms to decide.

      - alert: BreakGlassTokenGuessing
        expr: sum(increase(break_glass_gate_decisions_total{outcome="token_invalid"}[5m])) > 100
        labels: {severity: warning}
        annotations:
          summary: The gates are being shown many invalid tokens.

      - alert: BreakGlassProjectorBehind
        expr: min(break_glass_projector_lag) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The Postgres tables are behind the log.

      - alert: BreakGlassLogFilling
        expr: max(break_glass_log_bytes / (break_glass_log_limit_bytes > 0)) >= 0.8
        labels: {severity: critical}
        annotations:
          summary: The log has used 80% of its space. At 90% uses and new grants are refused.

      - alert: BreakGlassTargetDown
        expr: min by (target) (break_glass_target_up) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: A gate cannot log in to {{ $labels.target }}, so a grant would not open it.

      - alert: BreakGlassRecordingsFilling
        expr: max(break_glass_recordings_bytes / (break_glass_recordings_limit_bytes > 0)) >= 0.8
        labels: {severity: critical}
        annotations:
          summary: The recordings have used 80% of their space. When they are full, targets refuse all work.

      - alert: BreakGlassLogDamaged
        expr: max(break_glass_log_closed) > 0 or max(break_glass_log_damaged) > 0
        labels: {severity: critical}
        annotations:
          summary: The log is damaged, and emergency access may be closed. Run breakglass doctor.

      - alert: BreakGlassReviewOverdue
        expr: max(break_glass_reviews_overdue) > 0
        labels: {severity: warning}
        annotations:
          summary: A session's review is overdue.

      - alert: BreakGlassEventsSkipped
        expr: max(increase(break_glass_skipped_events_total[10m])) > 0 or max(increase(break_glass_skipped_batches_total[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Something wrote a message to the event log that is not a valid event.
