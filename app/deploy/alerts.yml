# Example Prometheus rules for `satlock console`. docs/console.md lists the metrics.
groups:
  - name: satlock
    rules:
      - alert: SatlockConsoleDown
        expr: up{job="satlock"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: The console cannot be scraped.}
      - alert: SatlockControllerSilent
        expr: satlock_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: The controller does not answer.}
      - alert: SatlockAlarm
        expr: satlock_alarm > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.alarm }} alarm is raised."}
      - alert: SatlockPlanRunningOut
        expr: satlock_plan_remaining_seconds < 3600
        for: 5m
        labels: {severity: warning}
        annotations: {summary: Less than an hour is planned.}
      - alert: SatlockSlotsMissed
        expr: increase(satlock_events_total{event="missed_slots"}[15m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: The controller missed slots.}
      - alert: SatlockStockDry
        expr: satlock_stock_bytes == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.demand }} has no key left."}
