groups:
  - name: plugyard
    rules:
      - alert: PluginCallsFailing
        # A refusal is the plugin's answer, and a cancellation the caller's choice.
        expr: |
          sum by (job, plugin) (rate(plugyard_requests_total{outcome!~"success|refused|cancelled"}[5m]))
            / sum by (job, plugin) (rate(plugyard_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $value | humanizePercentage }} of calls to {{ $labels.plugin }} fail'
      - alert: PluginBreakerNotClosed
        expr: max by (job, plugin) (plugyard_circuit_breaker_state) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The breaker of {{ $labels.plugin }} is holding calls back
      - alert: PluginOffline
        expr: max by (job, plugin) (plugyard_health_status{status="offline"}) == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.plugin }} fails its health checks'
      - alert: PluginCrashLooping
        expr: sum by (job, plugin) (increase(plugyard_subprocess_crashes_total[10m])) > 3
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.plugin }} keeps crashing'
      - alert: PluginConfigNotApplied
        expr: min by (job) (plugyard_last_reload_successful) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The last reload failed, so an older config is serving
