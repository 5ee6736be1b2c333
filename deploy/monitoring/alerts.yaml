# Prometheus alert rules. They expect the scrape job to be named gatepost.
groups:
  - name: gatepost
    rules:
      - alert: GatepostDown
        expr: absent(up{job="gatepost"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No gatepost answers a scrape. A proxy that cannot reach one refuses every guarded request.

      - alert: GatepostReplicaDown
        expr: up{job="gatepost"} == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: GatepostCannotDecide
        expr: |
          sum by (job, namespace) (rate(gatepost_decisions_total{code=~".+_unavailable"}[5m]))
            / sum by (job, namespace) (rate(gatepost_decisions_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of checks get a 503. The audit log has the cause."

      - alert: GatepostKeyFetchesFailing
        expr: |
          increase(gatepost_key_fetches_total{result="error"}[15m]) > 0
            unless ignoring (result) increase(gatepost_key_fetches_total{result="ok"}[15m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The keys of {{ $labels.issuer }} cannot be fetched. Run `gatepost check --online`.

      # Keys serve for jwks_cache_ttl_seconds plus limits.stale_keys_seconds: 3,900 s unless you changed them.
      - alert: GatepostKeysNearlyStale
        expr: gatepost_key_age_seconds > 2700
        labels: { severity: critical }
        annotations:
          summary: The keys of {{ $labels.issuer }} are over 45 minutes old. At 65, its tokens get a 503.

      # Checks are served for limits.stale_directory_seconds: 300 s unless you changed it.
      - alert: GatepostDirectoryViewStale
        expr: gatepost_directory_age_seconds > 60
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has not read the directory's store for over a minute. At five, users get a 503. Its log has the cause."

      - alert: GatepostReloadFailed
        expr: gatepost_last_reload_successful == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} runs on old settings, or with static keys off. Run `gatepost check`."

      - alert: GatepostAuditLinesDropped
        expr: increase(gatepost_log_lines_dropped_total{log="audit"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops audit lines, because its stdout is read too slowly."

      - alert: GatepostProxyOmitsTarget
        expr: sum by (job, namespace) (rate(gatepost_decisions_total{code="request.target_missing"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A proxy does not send the original URL or method, so its requests are refused.

      # The floor of one a second keeps a quiet site's stray token from firing it.
      - alert: GatepostManyUntrustedTokens
        expr: |
          sum by (job, namespace) (rate(gatepost_decisions_total{code="auth.untrusted_token"}[5m])) > 1
            > 0.25 * sum by (job, namespace) (rate(gatepost_decisions_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over a quarter of checks carry an untrusted token. Look for a changed audience or key, or for guessing.

      - alert: GatepostSlowChecks
        expr: |
          histogram_quantile(0.99, sum by (job, namespace, le) (rate(gatepost_check_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One check in a hundred takes over 100 ms. Look for CPU throttling or a slow provider.

  # These series exist only where gatepost reads MCP Gateway Registry's database, or knows its auth server.
  - name: gatepost-registry
    rules:
      # Checks are served for limits.stale_registry_seconds: 300 s unless you changed it.
      - alert: GatepostRegistryViewStale
        expr: gatepost_registry_view_age_seconds > 60
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has not heard from the registry's database for over a minute. At five, checks get a 503."

      - alert: GatepostRegistryAuditRowsDropped
        expr: increase(gatepost_registry_audit_rows_total{result="dropped"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops rows of the registry's audit trail. Check the database, and gatepost's right to write there."

      # Every replica sees the same documents, so they share one alert.
      - alert: GatepostRegistryMalformedDocuments
        expr: max by (job, namespace) (gatepost_registry_malformed_documents) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Documents in the registry's database that cannot be read: {{ $value }}. gatepost's log names them."

      - alert: GatepostRegistryCountersFailing
        expr: sum by (job, namespace, outcome) (rate(gatepost_registry_counter_failures_total[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Rate counters cannot be reached, so calls are {{ $labels.outcome }} without being counted.

      # Shadow mode hands over every check on purpose.
      - alert: GatepostRelaysMostChecks
        expr: |
          sum by (job, namespace) (rate(gatepost_registry_relayed_total[10m]))
            > 0.5 * sum by (job, namespace) (rate(gatepost_decisions_total[10m]))
            unless sum by (job, namespace) (rate(gatepost_registry_shadow_comparisons_total[10m])) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Over half of all checks are handed to the registry's auth server. The dashboard shows which kinds.

      - alert: GatepostShadowDiffers
        expr: sum by (job, namespace) (increase(gatepost_registry_shadow_comparisons_total{result="unexpected"}[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: gatepost and the auth server differ in a way that is not documented. Run `gatepost shadow report` before you switch.
