# promtool test rules deploy/prometheus/rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m
tests:
  - name: a rejection from before the first scrape is one alert while its key moves, and ends with the key
    interval: 1m
    input_series:
      - series: stopwise_status{job="j", instance="a", monitor="errors", key="api", status="rejected"}
        values: 1x4 stale
      - series: stopwise_status{job="j", instance="b", monitor="errors", key="api", status="rejected"}
        values: _x7 1x3 stale
      - series: stopwise_status{job="j", instance="b", monitor="errors", key="web", status="cleared"}
        values: 1x20
    alert_rule_test:
      - &rejected
        alertname: StopwiseRejected
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, monitor: errors, key: api }
            exp_annotations: { summary: errors is past its limit for api. }
      - { <<: *rejected, eval_time: 6m }
      - { <<: *rejected, eval_time: 8m }
      - { alertname: StopwiseRejected, eval_time: 17m }

  - name: a rejection that no scrape saw
    interval: 1m
    input_series:
      - series: stopwise_decisions_total{job="j", monitor="brief", type="rejection"}
        values: 0 0 1x10
      - series: stopwise_decisions_total{job="j", monitor="seen", type="rejection"}
        values: 0 0 1x10
      - series: stopwise_status{job="j", monitor="seen", component="b", status="rejected"}
        values: _ _ 1x10
    alert_rule_test:
      - { alertname: StopwiseBriefRejection, eval_time: 1m }
      - alertname: StopwiseBriefRejection
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, monitor: brief }
            exp_annotations: { summary: brief had a rejection that no scrape saw. It is in the rejections topic. }
      - alertname: StopwiseRejected
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, monitor: seen, component: b }
            exp_annotations: { summary: seen is past its limit (b). }

  - name: more rejected keys than have series
    interval: 1m
    input_series:
      - { series: 'stopwise_keys{job="j", monitor="errors"}', values: 1000 1000 }
      - { series: 'stopwise_hidden_keys{job="j", monitor="errors"}', values: 800 800 }
      - { series: 'stopwise_rejected_keys{job="j", monitor="errors"}', values: 200 203 }
    alert_rule_test:
      - { alertname: StopwiseRejectedKeysHidden, eval_time: 0m }
      - alertname: StopwiseRejectedKeysHidden
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, monitor: errors }
            exp_annotations: { summary: 3 rejected keys of errors have no alert of their own. Raise max_series_keys. }

  - name: a broken split is one alert through a restart, and ends with a new revision
    interval: 1m
    input_series:
      - { series: 'stopwise_broken_split_keys{job="j", monitor="ab"}', values: 1x4 stale _ 1x3 0x10 }
      - { series: 'stopwise_broken_split_keys{job="j", monitor="sound"}', values: 0x20 }
    alert_rule_test:
      - &split
        alertname: StopwiseBrokenSplit
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, monitor: ab }
            exp_annotations: { summary: "The arms of ab do not follow its split, so its result cannot be relied on." }
      - { <<: *split, eval_time: 6m }
      - { alertname: StopwiseBrokenSplit, eval_time: 17m }

  - name: warnings, and a rejection that rests on broken data
    interval: 1m
    input_series:
      - { series: 'stopwise_status{job="j", monitor="m", key="api", status="rejected"}', values: 1x20 }
      - { series: 'stopwise_trustworthy{job="j", monitor="m", key="api"}', values: 0x20 }
      - { series: 'stopwise_warned_keys{job="j", monitor="m", warning="many_refused"}', values: 1x20 }
      - { series: 'stopwise_warned_keys{job="j", monitor="ab", warning="crossed_arms"}', values: 1x20 }
      - { series: 'stopwise_warned_keys{job="j", monitor="young", warning="many_refused"}', values: 1 1 0x18 }
      - { series: 'stopwise_warned_keys{job="j", monitor="young", warning="no_control"}', values: 1 1 0x18 }
      - { series: 'stopwise_warned_keys{job="j", monitor="ab", warning="no_control"}', values: 1x20 }
      - { series: 'stopwise_warning{job="j", monitor="m", key="web", warning="moved_back"}', values: 1x20 }
    alert_rule_test:
      - { alertname: StopwiseRejected, eval_time: 1m }
      - alertname: StopwiseRejectedOnBrokenData
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, monitor: m, key: api }
            exp_annotations:
              summary: The data of m for api cannot be trusted, and seems to be past its limit. See its warnings.
      - alertname: StopwiseUntrustworthy
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, monitor: m, warning: many_refused }
            exp_annotations:
              summary: >-
                Some results of m cannot be trusted: too many values are refused. See the dead letters, or
                max_refused.
          - exp_labels: { severity: warning, job: j, monitor: ab, warning: crossed_arms }
            exp_annotations:
              summary: "Some results of ab cannot be trusted: units appear in several arms. Check the units' id."
      - alertname: StopwiseDoubtful
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: info, job: j, monitor: ab, warning: no_control }
            exp_annotations: { summary: "In ab, the control has no events. Check control and where." }
          - exp_labels: { severity: info, job: j, monitor: m, warning: moved_back }
            exp_annotations: { summary: "In m, a cleared key is no longer on the safe side." }

  - name: a loss from before the first scrape alerts for an hour, and again if a new process counts the same
    interval: 1m
    input_series:
      - { series: 'stopwise_lost_offsets_total{job="j", instance="a"}', values: 1x80 }
      - { series: 'stopwise_lost_offsets_total{job="whole", instance="b"}', values: 0x80 }
      - { series: 'process_start_time_seconds{job="j", instance="a"}', values: 0x69 4200x10 }
    alert_rule_test:
      - &lost
        alertname: StopwiseInputLost
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: warning, job: j }
            exp_annotations: { summary: "Kafka deleted events before they were read, and they were skipped." }
      - { alertname: StopwiseInputLost, eval_time: 65m }
      - { <<: *lost, eval_time: 75m }

  - name: the only worker loses Kafka, and then dies
    interval: 1m
    input_series:
      - { series: 'up{job="j", instance="a"}', values: 1x9 0x10 }
      - { series: 'up{job="not-ours", instance="x"}', values: 0x20 }
      - { series: 'stopwise_events_total{job="j", instance="a"}', values: 5x9 stale }
      - { series: 'stopwise_broker_up{job="j", instance="a"}', values: 1 0x8 stale }
    alert_rule_test:
      - { alertname: StopwiseKafkaUnreachable, eval_time: 4m }
      - alertname: StopwiseKafkaUnreachable
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, instance: a }
            exp_annotations: { summary: The worker a gets no answer from Kafka. }
      - { alertname: StopwiseWorkerDown, eval_time: 12m }
      - alertname: StopwiseWorkerDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, instance: a }
            exp_annotations: { summary: The worker a does not answer. }
      - { alertname: StopwiseNoWorker, eval_time: 12m }
      - alertname: StopwiseNoWorker
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: critical, job: j }
            exp_annotations: { summary: "No worker of j answers, so nothing is being watched." }

  - name: a rejection that its flaw may have made pages nobody, and a warning that withholds nothing is no alert
    interval: 1m
    input_series:
      - { series: 'stopwise_status{job="j", monitor="ramp", key="a", status="rejected"}', values: 1x20 }
      - { series: 'stopwise_trustworthy{job="j", monitor="ramp", key="a"}', values: 0x20 }
      - { series: 'stopwise_warning{job="j", monitor="ramp", key="a", warning="moving_shares"}', values: 1x20 }
      - { series: 'stopwise_warned_keys{job="j", monitor="users", warning="not_independent"}', values: 1x20 }
      - { series: 'stopwise_trustworthy{job="j", monitor="capped"}', values: 1x20 }
      - { series: 'stopwise_warning{job="j", monitor="capped", warning="clipping_decides"}', values: 1x20 }
    alert_rule_test:
      - { alertname: StopwiseRejected, eval_time: 10m }
      - { alertname: StopwiseRejectedOnBrokenData, eval_time: 10m }
      - alertname: StopwiseUntrustworthy
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, monitor: ramp, warning: moving_shares }
            exp_annotations:
              summary: >-
                Some results of ramp cannot be trusted: they have the warning moving_shares. The dashboard gives
                its remedy.
          - exp_labels: { severity: warning, job: j, monitor: users, warning: not_independent }
            exp_annotations:
              summary: >-
                Some results of users cannot be trusted: they have the warning not_independent. The dashboard
                gives its remedy.

  - name: one of two groups loses its workers, and a pod that is no worker fails in the job of the other
    interval: 1m
    input_series:
      - { series: 'stopwise_events_total{job="pods", instance="worker"}', values: 0+50x40 }
      - { series: 'up{job="pods", instance="worker"}', values: 1x40 }
      - { series: 'up{job="pods", instance="database"}', values: 0x40 }
      - { series: 'stopwise_events_total{job="gone", instance="worker"}', values: 0+50x9 stale }
      - { series: 'up{job="gone", instance="worker"}', values: 1x9 stale }
    alert_rule_test:
      - { alertname: StopwiseWorkerDown, eval_time: 30m }
      - { alertname: StopwiseNoWorker, eval_time: 14m }
      - alertname: StopwiseNoWorker
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, job: gone }
            exp_annotations: { summary: "No worker of gone answers, so nothing is being watched." }

  - name: no worker has ever answered
    interval: 1m
    input_series:
      - { series: 'up{job="j", instance="a"}', values: 0x10 }
    alert_rule_test:
      - alertname: StopwiseNoWorker
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "No worker answers, so nothing is being watched." }

  - name: a partition holds the clock back, events come late, and a table fills up
    interval: 1m
    input_series:
      - { series: 'stopwise_clock_lag_seconds{job="j", instance="a"}', values: 1200x60 }
      - { series: 'stopwise_clock_holder{job="j", instance="a", topic="events", partition="3"}', values: 1x60 }
      - { series: 'stopwise_clock_lag_seconds{job="live", instance="a"}', values: 6x60 }
      - { series: 'stopwise_clock_holder{job="live", instance="a", topic="events", partition="0"}', values: 1x60 }
      - { series: 'stopwise_events_total{job="j"}', values: 0+6000x60 }
      - { series: 'stopwise_late_events_total{job="j", monitor="m"}', values: 0+300x60 }
      - { series: 'stopwise_late_events_total{job="j", monitor="rare"}', values: 0+3x60 }
      - { series: 'stopwise_rows{job="j", source="units.users", state="refused"}', values: 0x39 5+5x20 }
      - { series: 'stopwise_rows{job="j", source="units.once", state="refused"}', values: 7x60 }
    alert_rule_test:
      - alertname: StopwiseClockBehind
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, topic: events, partition: "3" }
            exp_annotations: { summary: "Event time is 20m 0s behind, held back by events[3], so results come late." }
      - alertname: StopwiseLateEvents
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, monitor: m }
            exp_annotations: { summary: 5% of events come too late for m. Raise lateness. }
      - alertname: StopwiseTableFull
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, source: units.users }
            exp_annotations: { summary: "units.users is full, and refuses new rows. Raise its max_units or max_keys." }

  - name: a busy job, a stalled one and a troubled one
    interval: 1m
    input_series:
      - { series: 'stopwise_events_total{job="busy"}', values: 0+600000x40 }
      - { series: 'stopwise_lag{job="busy", stage="route"}', values: 50000x40 }
      - { series: 'stopwise_lag{job="busy", stage="fold"}', values: 30x40 }
      - { series: 'stopwise_dead_letters_total{job="busy", monitor="m", reason="missing"}', values: 0+60x40 }
      - { series: 'stopwise_restarts_total{job="busy", instance="a", stage="fold"}', values: 0x9 8x30 }
      - { series: 'stopwise_events_total{job="stalled"}', values: 7x40 }
      - { series: 'stopwise_lag{job="stalled", stage="route"}', values: 500x40 }
      - { series: 'stopwise_events_total{job="troubled"}', values: 0+6000x40 }
      - { series: 'stopwise_lag{job="troubled", stage="fold"}', values: 5000x40 }
      - { series: 'stopwise_dead_letters_total{job="troubled", monitor="m", reason="missing"}', values: 0+300x40 }
      - { series: 'stopwise_restarts_total{job="troubled", instance="b", stage="fold"}', values: 0+2x40 }
    alert_rule_test:
      - alertname: StopwiseFallingBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, job: stalled, stage: route }
            exp_annotations: { summary: "The route stage is behind, so decisions come late." }
          - exp_labels: { severity: warning, job: troubled, stage: fold }
            exp_annotations: { summary: "The fold stage is behind, so decisions come late." }
      - { alertname: StopwiseNoEvents, eval_time: 25m }
      - alertname: StopwiseNoEvents
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, job: stalled }
            exp_annotations: { summary: No event has been read for half an hour. }
      - alertname: StopwiseDeadLetters
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: troubled, monitor: m, reason: missing }
            exp_annotations: { summary: "5% of events are refused by m (missing), which can bias the results." }
      - alertname: StopwiseRestarting
        eval_time: 26m
        exp_alerts:
          - exp_labels: { severity: warning, job: troubled, instance: b, stage: fold }
            exp_annotations: { summary: The fold stage of b keeps starting over. See its log. }

  - name: a harmful arm pages once while its verdict hardens, until it is turned off
    interval: 1m
    input_series:
      - { series: 'stopwise_experiment_verdict{job="j", experiment="e", arm="bad", verdict="early_harm"}', values: 1x4 stale }
      - { series: 'stopwise_experiment_verdict{job="j", experiment="e", arm="bad", verdict="stop"}', values: _x5 1x25 }
      - { series: 'stopwise_experiment_share{job="j", experiment="e", arm="bad"}', values: 0.3x19 0x10 }
      - { series: 'stopwise_experiment_verdict{job="j", experiment="e", arm="good", verdict="ship"}', values: 1x30 }
      - { series: 'stopwise_experiment_share{job="j", experiment="e", arm="good"}', values: 0.3x30 }
      - { series: 'stopwise_experiment_verdict{job="j", experiment="flawed", arm="b", verdict="untrustworthy"}', values: 1x30 }
      - { series: 'stopwise_experiment_share{job="j", experiment="flawed", arm="b"}', values: 0.5x30 }
      - { series: 'stopwise_experiment_verdict{job="j", experiment="ended", arm="b", verdict="untrustworthy"}', values: 1x30 }
      - { series: 'stopwise_experiment_verdict{job="j", experiment="ended", arm="c", verdict="ship"}', values: 1x30 }
      - { series: 'stopwise_experiment_share{job="j", experiment="ended", arm="b"}', values: 0x30 }
      - { series: 'stopwise_experiment_share{job="j", experiment="ended", arm="c"}', values: 0x30 }
      - { series: 'stopwise_hidden_experiments{job="j", instance="a"}', values: 12x30 }
      - { series: 'stopwise_hidden_experiments{job="few", instance="a"}', values: 0x30 }
    alert_rule_test:
      - &harmful
        alertname: StopwiseHarmfulArm
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, job: j, experiment: e, arm: bad }
            exp_annotations: { summary: "bad does harm in the experiment e, and still gets users." }
      - { <<: *harmful, eval_time: 6m }
      - { alertname: StopwiseHarmfulArm, eval_time: 26m }
      - alertname: StopwiseReadyToShip
        eval_time: 26m
        exp_alerts:
          - exp_labels: { severity: info, job: j, experiment: e, arm: good }
            exp_annotations: { summary: good is ready to ship in the experiment e. }
      - { alertname: StopwiseUntrustworthyExperiment, eval_time: 5m }
      - alertname: StopwiseUntrustworthyExperiment
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, job: j, experiment: flawed }
            exp_annotations: { summary: The data of the experiment flawed has failed a check. Its scorecard says which. }
      - alertname: StopwiseExperimentsHidden
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: info, job: j }
            exp_annotations: { summary: "12 experiments have no series, and so no alerts. Raise max_series_keys." }
