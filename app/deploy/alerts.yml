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
        # In a fleet, a satellite that is out of reach is left to the next rule.
        expr: satlock_up == 0 unless ignoring (satellite) satlock_on_board
        for: 1m
        labels: {severity: critical}
        annotations: {summary: The controller does not answer.}
      - alert: SatlockSatelliteUnheard
        expr: satlock_on_board and ignoring (satellite) satlock_data_age_seconds > 86400
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.satellite }} has been out of reach for a day."}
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
        expr: sum without (controller) (satlock_stock_bytes) == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.demand }} has no key left."}
      - alert: SatlockNotice
        expr: satlock_notices > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A {{ $labels.notice }} notice waits for an operator."}
      - alert: SatlockKeyInDoubt
        expr: sum without (station) (satlock_pool_doubted_bytes) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The books of {{ $labels.satellite }} need satlock reconcile."}
      - alert: SatlockDeliveryWaiting
        expr: satlock_delivery_wait_seconds > 86400
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A delivery has waited a day for {{ $labels.waits_for }}."}
      - alert: SatlockErrorsHigh
        expr: satlock_last_report_qber_ratio > 0.08
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.satellite }} to {{ $labels.target }} had a QBER over 8%."}
