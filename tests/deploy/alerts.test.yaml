# For `promtool test rules`. Each alert is quiet at the first time, and fires at the second.
rule_files: [../../deploy/monitoring/alerts.yaml]

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="gatepost", instance="a"}', values: 0x30 }
      - { series: 'up{job="gatepost", instance="b"}', values: 1x10 0x20 }
    alert_rule_test:
      - { alertname: GatepostDown, eval_time: 10m }
      - alertname: GatepostDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No gatepost answers a scrape. A proxy that cannot reach one refuses every guarded request.

  - interval: 1m
    input_series:
      - { series: 'up{job="gatepost", instance="a"}', values: 0x30 }
      - { series: 'up{job="gatepost", instance="b"}', values: 1x30 }
    alert_rule_test:
      - { alertname: GatepostReplicaDown, eval_time: 9m }
      - alertname: GatepostReplicaDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, job: gatepost, instance: a }
            exp_annotations:
              summary: a does not answer scrapes.

  - interval: 1m
    input_series:
      - { series: 'gatepost_decisions_total{code="ok"}', values: 0+900x50 }
      - { series: 'gatepost_decisions_total{code="auth.issuer_unavailable"}', values: 0+5x20 200+100x29 }
    alert_rule_test:
      - { alertname: GatepostCannotDecide, eval_time: 20m }
      - alertname: GatepostCannotDecide
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: 10% of checks get a 503. The audit log has the cause.

  - interval: 1m
    input_series:
      - { series: 'gatepost_key_fetches_total{issuer="corp", result="error"}', values: 0+1x70 }
      - { series: 'gatepost_key_fetches_total{issuer="corp", result="ok"}', values: 0+1x30 30x39 }
    alert_rule_test:
      - { alertname: GatepostKeyFetchesFailing, eval_time: 30m }
      - alertname: GatepostKeyFetchesFailing
        eval_time: 60m
        exp_alerts:
          - exp_labels: { severity: warning, issuer: corp, result: error }
            exp_annotations:
              summary: The keys of corp cannot be fetched. Run `gatepost check --online`.

  - interval: 1m
    input_series:
      - { series: 'gatepost_key_age_seconds{issuer="corp"}', values: 0+60x50 }
    alert_rule_test:
      - { alertname: GatepostKeysNearlyStale, eval_time: 45m }
      - alertname: GatepostKeysNearlyStale
        eval_time: 46m
        exp_alerts:
          - exp_labels: { severity: critical, issuer: corp }
            exp_annotations:
              summary: The keys of corp are over 45 minutes old. At 65, its tokens get a 503.

  - interval: 1m
    input_series:
      - { series: 'gatepost_last_reload_successful{instance="a"}', values: 1x10 0x10 }
    alert_rule_test:
      - { alertname: GatepostReloadFailed, eval_time: 10m }
      - alertname: GatepostReloadFailed
        eval_time: 14m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: a runs on old settings, or with static keys off. Run `gatepost check`.

  - interval: 1m
    input_series:
      - { series: 'gatepost_log_lines_dropped_total{instance="a", log="audit"}', values: 0x10 7x10 }
      - { series: 'gatepost_log_lines_dropped_total{instance="a", log="diagnostic"}', values: 0+1x20 }
    alert_rule_test:
      - { alertname: GatepostAuditLinesDropped, eval_time: 10m }
      - alertname: GatepostAuditLinesDropped
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, log: audit }
            exp_annotations:
              summary: a drops audit lines, because its stdout is read too slowly.

  - interval: 1m
    input_series:
      - { series: 'gatepost_decisions_total{code="request.target_missing"}', values: 1x20 2+1x20 }
    alert_rule_test:
      - { alertname: GatepostProxyOmitsTarget, eval_time: 20m }
      - alertname: GatepostProxyOmitsTarget
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A proxy does not send the original URL or method, so its requests are refused.

  - interval: 1m
    input_series:
      - { series: 'gatepost_decisions_total{code="ok"}', values: 0+600x50 }
      - { series: 'gatepost_decisions_total{code="auth.untrusted_token"}', values: 0+120x20 3000+600x29 }
    alert_rule_test:
      - { alertname: GatepostManyUntrustedTokens, eval_time: 20m }
      - alertname: GatepostManyUntrustedTokens
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Over a quarter of checks carry an untrusted token. Look for a changed audience or key, or for guessing.

  - interval: 1m
    input_series:
      - { series: 'gatepost_check_duration_seconds_bucket{le="0.01"}', values: 0+100x50 }
      - { series: 'gatepost_check_duration_seconds_bucket{le="1"}', values: 0+100x20 2110+110x29 }
      - { series: 'gatepost_check_duration_seconds_bucket{le="+Inf"}', values: 0+100x20 2110+110x29 }
    alert_rule_test:
      - { alertname: GatepostSlowChecks, eval_time: 20m }
      - alertname: GatepostSlowChecks
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: One check in a hundred takes over 100 ms. Look for CPU throttling or a slow provider.

  - interval: 30s
    input_series:
      - { series: 'gatepost_directory_age_seconds{instance="a"}', values: 0x10 30+30x10 }
      - { series: 'gatepost_directory_age_seconds{instance="b"}', values: 1x21 }
    alert_rule_test:
      - { alertname: GatepostDirectoryViewStale, eval_time: 6m }
      # The view is then 120 s old, of the 300 that it may be.
      - alertname: GatepostDirectoryViewStale
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a has not read the directory's store for over a minute. At five, users get a 503. Its log has the cause.

  - interval: 30s
    input_series:
      - { series: 'gatepost_registry_view_age_seconds{instance="a"}', values: 1x10 30+30x10 }
    alert_rule_test:
      - { alertname: GatepostRegistryViewStale, eval_time: 6m }
      # The view is then 120 s old, of the 300 that it may be.
      - alertname: GatepostRegistryViewStale
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: a has not heard from the registry's database for over a minute. At five, checks get a 503.

  - interval: 1m
    input_series:
      - { series: 'gatepost_registry_audit_rows_total{instance="a", result="dropped"}', values: 0x10 1x10 }
      - { series: 'gatepost_registry_audit_rows_total{instance="a", result="written"}', values: 0+50x20 }
    alert_rule_test:
      - { alertname: GatepostRegistryAuditRowsDropped, eval_time: 10m }
      - alertname: GatepostRegistryAuditRowsDropped
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, result: dropped }
            exp_annotations:
              summary: a drops rows of the registry's audit trail. Check the database, and gatepost's right to write there.

  - interval: 1m
    input_series:
      - { series: 'gatepost_registry_malformed_documents{instance="a"}', values: 0x10 2x10 }
      - { series: 'gatepost_registry_malformed_documents{instance="b"}', values: 0x10 2x10 }
    alert_rule_test:
      - { alertname: GatepostRegistryMalformedDocuments, eval_time: 14m }
      - alertname: GatepostRegistryMalformedDocuments
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "Documents in the registry's database that cannot be read: 2. gatepost's log names them."

  # One failure alone does not fire it.
  - interval: 1m
    input_series:
      - { series: 'gatepost_registry_counter_failures_total{outcome="allowed"}', values: 0 1x19 2+5x20 }
      - { series: 'gatepost_registry_counter_failures_total{outcome="refused"}', values: 0x40 }
    alert_rule_test:
      - { alertname: GatepostRegistryCountersFailing, eval_time: 4m }
      - alertname: GatepostRegistryCountersFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, outcome: allowed }
            exp_annotations:
              summary: Rate counters cannot be reached, so calls are allowed without being counted.

  - interval: 1m
    input_series:
      - { series: 'gatepost_decisions_total{namespace="live", code="ok"}', values: 0+100x100 }
      - { series: 'gatepost_registry_relayed_total{namespace="live", kind="entra_groups"}', values: 0+40x45 1880+80x54 }
      - { series: 'gatepost_registry_shadow_comparisons_total{namespace="live", result="same"}', values: 0x100 }
      - { series: 'gatepost_decisions_total{namespace="trial", code="ok"}', values: 0+100x100 }
      - { series: 'gatepost_registry_relayed_total{namespace="trial", kind="shadow"}', values: 0+100x100 }
      - { series: 'gatepost_registry_shadow_comparisons_total{namespace="trial", result="same"}', values: 0+100x100 }
    alert_rule_test:
      - { alertname: GatepostRelaysMostChecks, eval_time: 45m }
      - alertname: GatepostRelaysMostChecks
        eval_time: 90m
        exp_alerts:
          - exp_labels: { severity: warning, namespace: live }
            exp_annotations:
              summary: Over half of all checks are handed to the registry's auth server. The dashboard shows which kinds.

  - interval: 1m
    input_series:
      - { series: 'gatepost_registry_shadow_comparisons_total{result="documented"}', values: 0+5x40 }
      - { series: 'gatepost_registry_shadow_comparisons_total{result="unexpected"}', values: 0x20 1x20 }
    alert_rule_test:
      - { alertname: GatepostShadowDiffers, eval_time: 20m }
      - alertname: GatepostShadowDiffers
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: gatepost and the auth server differ in a way that is not documented. Run `gatepost shadow report` before you switch.
