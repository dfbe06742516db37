# Alerts on stopwise's workers, under any job name. See docs/reference/operations.md.
groups:
  - name: stopwise-decisions
    rules:
      # The status comes from stored state, so this also finds a rejection from before the first scrape or a
      # restart, which a counter would miss. The range keeps one alert open while a key moves between workers.
      - alert: StopwiseRejected
        expr: >-
          max by (job, monitor, key, component) (max_over_time(stopwise_status{status="rejected"}[5m]))
          unless on (job, monitor, key, component) min_over_time(stopwise_trustworthy[5m]) == 0
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.monitor }} is past its limit{{ with $labels.key }} for {{ . }}{{ end }}{{ with
            $labels.component }} ({{ . }}){{ end }}.

      # It pages too, since a release that crashes can break its own data. But as in a gate, not under the
      # two warnings that make false rejections.
      - alert: StopwiseRejectedOnBrokenData
        expr: >-
          max by (job, monitor, key, component) (max_over_time(stopwise_status{status="rejected"}[5m]))
          and on (job, monitor, key, component) min_over_time(stopwise_trustworthy[5m]) == 0
          unless on (job, monitor, key, component)
            max_over_time(stopwise_warning{warning=~"moving_shares|not_independent"}[5m])
        labels:
          severity: critical
        annotations:
          summary: >-
            The data of {{ $labels.monitor }}{{ with $labels.key }} for {{ . }}{{ end }} cannot be trusted, and
            seems to be past its limit. See its warnings.

      # A `change` monitor's incident can open and close between two scrapes.
      - alert: StopwiseBriefRejection
        expr: >-
          sum by (job, monitor) (increase(stopwise_decisions_total{type="rejection"}[3m])) > 0
          unless on (job, monitor) max_over_time(stopwise_status{status="rejected"}[5m])
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.monitor }} had a rejection that no scrape saw. It is in the rejections topic."

      - alert: StopwiseRejectedKeysHidden
        expr: sum by (job, monitor) (stopwise_rejected_keys - (stopwise_keys - stopwise_hidden_keys) > 0)
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $value }} rejected keys of {{ $labels.monitor }} have no alert of their own. Raise
            max_series_keys.

      - alert: StopwiseBrokenSplit
        expr: max by (job, monitor) (max_over_time(stopwise_broken_split_keys[5m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "The arms of {{ $labels.monitor }} do not follow its split, so its result cannot be relied on."

      # One refusal among a key's first events soon stops mattering, hence the wait. The last two warnings
      # do not always withhold a result.
      - alert: StopwiseUntrustworthy
        expr: >-
          max by (job, monitor, warning) (
            max_over_time(stopwise_warned_keys{warning=~"many_refused|crossed_arms|not_independent|contradicted"}[5m]) > 0
            or (
              max_over_time(stopwise_warning{warning=~"moving_shares|clipping_decides"}[5m])
              and on (job, monitor, key, component) min_over_time(stopwise_trustworthy[5m]) == 0
            )
          )
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            Some results of {{ $labels.monitor }} cannot be trusted: {{ if eq $labels.warning "many_refused" }}too
            many values are refused. See the dead letters, or max_refused.{{ else if eq $labels.warning
            "crossed_arms" }}units appear in several arms. Check the units' id.{{ else }}they have the warning {{
            $labels.warning }}. The dashboard gives its remedy.{{ end }}

      - alert: StopwiseDoubtful
        expr: >-
          max by (job, monitor, warning) (
            stopwise_warned_keys{warning=~"moving_shares|no_control"} > 0
            or stopwise_warning{warning="moved_back"}
          )
        for: 15m
        labels:
          severity: info
        annotations:
          summary: >-
            In {{ $labels.monitor }}, {{ if eq $labels.warning "moving_shares" }}the arms' shares have changed. Log
            propensity for a ramp.{{ else if eq $labels.warning "no_control" }}the control has no events. Check
            control and where.{{ else }}a cleared key is no longer on the safe side.{{ end }}

  # Each of these ends when a phase turns the arm off, or the experiment is given an `end`.
  - name: stopwise-experiments
    rules:
      - alert: StopwiseHarmfulArm
        expr: >-
          max by (job, experiment, arm) (max_over_time(stopwise_experiment_verdict{verdict=~"stop|early_harm"}[5m]))
          and on (job, experiment, arm) max_over_time(stopwise_experiment_share[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.arm }} does harm in the experiment {{ $labels.experiment }}, and still gets users."

      - alert: StopwiseUntrustworthyExperiment
        expr: >-
          max by (job, experiment) (
            max_over_time(stopwise_experiment_verdict{verdict="untrustworthy"}[5m])
            and on (job, experiment, arm) max_over_time(stopwise_experiment_share[5m]) > 0
          )
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The data of the experiment {{ $labels.experiment }} has failed a check. Its scorecard says which."

      - alert: StopwiseReadyToShip
        expr: >-
          max by (job, experiment, arm) (max_over_time(stopwise_experiment_verdict{verdict="ship"}[5m]))
          and on (job, experiment, arm) max_over_time(stopwise_experiment_share[5m]) > 0
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.arm }} is ready to ship in the experiment {{ $labels.experiment }}."

      - alert: StopwiseExperimentsHidden
        expr: sum by (job) (stopwise_hidden_experiments) > 0
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "{{ $value }} experiments have no series, and so no alerts. Raise max_series_keys."

  - name: stopwise-health
    rules:
      # The counter is not what it was an hour ago in the same process. `increase` would miss a count that
      # came before the first scrape.
      - alert: StopwiseInputLost
        expr: >-
          sum by (job) (
            stopwise_lost_offsets_total > 0
            unless (
              stopwise_lost_offsets_total == stopwise_lost_offsets_total offset 1h
              unless on (job, instance) time() - process_start_time_seconds < 3600
            )
          )
        labels:
          severity: warning
        annotations:
          summary: Kafka deleted events before they were read, and they were skipped.

      # Each group has its own job. After a day without workers, a job is taken to have been retired.
      - alert: StopwiseNoWorker
        expr: >-
          group by (job) (last_over_time(stopwise_events_total[1d])) unless on (job) stopwise_events_total
          or absent_over_time(stopwise_events_total[1d])
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "No worker{{ with $labels.job }} of {{ . }}{{ end }} answers, so nothing is being watched."

      # A job may hold other pods too, so a target is a worker only if it has answered as one.
      - alert: StopwiseWorkerDown
        expr: up == 0 and on (job, instance) last_over_time(stopwise_events_total[1d])
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The worker {{ $labels.instance }} does not answer."

      - alert: StopwiseKafkaUnreachable
        expr: stopwise_broker_up == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The worker {{ $labels.instance }} gets no answer from Kafka."

      # Route is over two minutes of work behind, or fold has a thousand batches waiting.
      - alert: StopwiseFallingBehind
        expr: >-
          sum by (job, stage) (stopwise_lag{stage="route"})
            > on (job) group_left () (100 + 120 * sum by (job) (rate(stopwise_events_total[5m])))
          or sum by (job, stage) (stopwise_lag{stage="fold"}) > 1000
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.stage }} stage is behind, so decisions come late."

      - alert: StopwiseClockBehind
        expr: >-
          max by (job, topic, partition) (
            stopwise_clock_holder * on (job, instance) group_left () (stopwise_clock_lag_seconds > 900)
          )
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            Event time is {{ $value | humanizeDuration }} behind, held back by {{ $labels.topic }}[{{
            $labels.partition }}], so results come late.

      - alert: StopwiseLateEvents
        expr: >-
          sum by (job, monitor) (rate(stopwise_late_events_total[5m]))
            / on (job) group_left () sum by (job) (rate(stopwise_events_total[5m])) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of events come too late for {{ $labels.monitor }}. Raise lateness."

      - alert: StopwiseTableFull
        expr: >-
          sum by (job, source) (stopwise_rows{state="refused"})
            > sum by (job, source) (stopwise_rows{state="refused"} offset 30m)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.source }} is full, and refuses new rows. Raise its max_units or max_keys."

      - alert: StopwiseNoEvents
        expr: sum by (job) (rate(stopwise_events_total[5m])) == 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: No event has been read for half an hour.

      - alert: StopwiseDeadLetters
        expr: >-
          sum by (job, monitor, reason) (rate(stopwise_dead_letters_total[5m]))
            / on (job) group_left () sum by (job) (rate(stopwise_events_total[5m])) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of events are refused{{ with $labels.monitor }} by {{ . }}{{ end
            }} ({{ $labels.reason }}), which can bias the results.

      - alert: StopwiseRestarting
        expr: sum by (job, instance, stage) (increase(stopwise_restarts_total[10m])) > 5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.stage }} stage of {{ $labels.instance }} keeps starting over. See its log."
