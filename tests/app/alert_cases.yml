# For `promtool test rules`. Each rule must keep quiet while all is well and through a short spell
# of trouble, fire once the trouble lasts, and clear after it.
rule_files: [../../app/deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="satlock"}', values: 1 0 1 0x3 1}
      - {series: 'up{job="another"}', values: 0x7}
    alert_rule_test:
      - {alertname: SatlockConsoleDown, eval_time: 1m}
      - {alertname: SatlockConsoleDown, eval_time: 4m}
      - alertname: SatlockConsoleDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: satlock}
            exp_annotations: {summary: The console cannot be scraped.}
      - {alertname: SatlockConsoleDown, eval_time: 7m}

  - interval: 1m
    input_series:
      - {series: satlock_up, values: 1 0 1 0 0 1}
    alert_rule_test:
      - {alertname: SatlockControllerSilent, eval_time: 1m}
      - {alertname: SatlockControllerSilent, eval_time: 3m}
      - alertname: SatlockControllerSilent
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: The controller does not answer.}
      - {alertname: SatlockControllerSilent, eval_time: 5m}

  - interval: 1m
    input_series:
      - {series: 'satlock_alarm{alarm="low-stock"}', values: _ 1 1 2 2 1 1 stale}
      - {series: 'satlock_alarm{alarm="stale-sky"}', values: 3 3 3 stale _ 1 1 1}
    alert_rule_test:
      - {alertname: SatlockAlarm, eval_time: 5m}
      - alertname: SatlockAlarm
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, alarm: low-stock}
            exp_annotations: {summary: The low-stock alarm is raised.}
      - {alertname: SatlockAlarm, eval_time: 7m}

  - interval: 1m
    input_series:
      - {series: satlock_plan_remaining_seconds, values: 4200-60x16 86400}
    alert_rule_test:
      - {alertname: SatlockPlanRunningOut, eval_time: 15m}
      - alertname: SatlockPlanRunningOut
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Less than an hour is planned.}
      - {alertname: SatlockPlanRunningOut, eval_time: 17m}

  - interval: 1m
    input_series:
      # Old misses, a restart that sets the count to zero, and then a new one.
      - {series: 'satlock_events_total{event="missed_slots"}', values: 7x4 0x4 1x20}
      - {series: 'satlock_events_total{event="slots"}', values: 0+6x30}
    alert_rule_test:
      - {alertname: SatlockSlotsMissed, eval_time: 4m}
      - {alertname: SatlockSlotsMissed, eval_time: 9m}
      - alertname: SatlockSlotsMissed
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, event: missed_slots}
            exp_annotations: {summary: The controller missed slots.}
      - {alertname: SatlockSlotsMissed, eval_time: 26m}

  - interval: 1m
    input_series:
      - {series: 'satlock_stock_bytes{demand="A-B"}', values: 9 0 0 9 0x5 9}
      - {series: 'satlock_stock_bytes{demand="B-C"}', values: 1x10}
    alert_rule_test:
      - {alertname: SatlockStockDry, eval_time: 2m}
      - {alertname: SatlockStockDry, eval_time: 8m}
      - alertname: SatlockStockDry
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, demand: A-B}
            exp_annotations: {summary: A-B has no key left.}
      - {alertname: SatlockStockDry, eval_time: 10m}

  - interval: 1m
    input_series:
      - {series: 'satlock_on_board{satellite="S0"}', values: 1x5}
      - {series: 'satlock_up', values: 0x3 1}
      - {series: 'satlock_data_age_seconds', values: 86340+60x3 0}
    alert_rule_test:
      - {alertname: SatlockSatelliteUnheard, eval_time: 2m}
      - alertname: SatlockSatelliteUnheard
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, satellite: S0}
            exp_annotations: {summary: S0 has been out of reach for a day.}
      - {alertname: SatlockSatelliteUnheard, eval_time: 4m}
      - {alertname: SatlockControllerSilent, eval_time: 3m}

  - interval: 1m
    input_series:
      - {series: 'satlock_notices{notice="held-report"}', values: _ 1 2 stale}
    alert_rule_test:
      - {alertname: SatlockNotice, eval_time: 1m}
      - alertname: SatlockNotice
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, notice: held-report}
            exp_annotations: {summary: A held-report notice waits for an operator.}
      - {alertname: SatlockNotice, eval_time: 3m}

  - interval: 1m
    input_series:
      - {series: 'satlock_pool_doubted_bytes{satellite="S0",station="A"}', values: 0 9 0 9x5 0}
      - {series: 'satlock_pool_doubted_bytes{satellite="S0",station="B"}', values: 0x9}
    alert_rule_test:
      - {alertname: SatlockKeyInDoubt, eval_time: 7m}
      - alertname: SatlockKeyInDoubt
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, satellite: S0}
            exp_annotations: {summary: The books of S0 need satlock reconcile.}
      - {alertname: SatlockKeyInDoubt, eval_time: 9m}

  - interval: 1m
    input_series:
      - {series: 'satlock_delivery_wait_seconds{waits_for="C"}', values: 86340+60x3 stale}
    alert_rule_test:
      - {alertname: SatlockDeliveryWaiting, eval_time: 2m}
      - alertname: SatlockDeliveryWaiting
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, waits_for: C}
            exp_annotations: {summary: A delivery has waited a day for C.}
      - {alertname: SatlockDeliveryWaiting, eval_time: 4m}

  - interval: 1m
    input_series:
      - {series: 'satlock_last_report_qber_ratio{satellite="S0",target="A"}', values: 0.02 0.02 0.09 0.09 0.03}
    alert_rule_test:
      - {alertname: SatlockErrorsHigh, eval_time: 2m}
      - alertname: SatlockErrorsHigh
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, satellite: S0, target: A}
            exp_annotations: {summary: S0 to A had a QBER over 8%.}
      - {alertname: SatlockErrorsHigh, eval_time: 4m}
