# Scrape the coordinators of one log as one job. docs/observability.md explains each alert.
groups:
  - name: tercet
    rules:
      - alert: TercetTransactionsStuck
        expr: max by (job) (tercet_transactions_stuck) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $value }} transactions are stuck'
          description: 'Run "tercet causes" to see which service, action and error.'
      - alert: TercetWorkWaiting
        expr: max by (job) (tercet_transactions_waiting) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} transactions wait for an absent service'
          description: 'Run "tercet service list" to see which service and action.'
      - alert: TercetMessagesDead
        expr: max by (job) (sum by (job, instance) (tercet_dead_letters{state="dead"})) > 0 or max by (job) (tercet_messages{state="dead"}) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} messages are dead'
          description: 'Run "tercet dead list". Fix the consumer, then run "tercet dead resend".'
      - alert: TercetOutboxStalled
        expr: max by (job, service) (tercet_dead_letters{state="unsent"}) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.service }} cannot send {{ $value }} messages'
          description: 'Run "tercet dead list" and read their error.'
      - alert: TercetServicePaused
        expr: max by (job) (tercet_services_paused) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: 'Phase two has been paused for an hour'
          description: 'Its reservations stay frozen until "tercet service resume NAME".'
      - alert: TercetBacklogHigh
        expr: max by (job) (sum by (job, instance) (tercet_transactions_unfinished{status=~"confirming|cancelling"})) > 1000
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} decided transactions are unfinished'
          description: 'Phase two is not keeping up. Look at tercet_work_duration_seconds.'
      - alert: TercetTimeoutsHigh
        expr: sum by (job, service) (rate(tercet_transactions_decided_total{reason="timeout"}[5m])) / sum by (job, service) (rate(tercet_transactions_decided_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'Transactions of {{ $labels.service }} are timing out'
          description: 'The service is crashing or slow, or its holds are running out.'
      - alert: TercetCoordinatorDown
        expr: up{job="tercet"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot be scraped'
          description: 'Check the process, and the token and certificates that Prometheus uses.'
      - alert: TercetCoordinatorsGone
        expr: absent(up{job="tercet"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: 'No coordinator is left to scrape'
          description: 'Nothing is confirmed or cancelled, and no other alert here can fire. Start one.'
      - alert: TercetLogUnreachable
        expr: tercet_ready == 0 or tercet_log_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot use its log'
          description: 'Check the database, and run "tercet doctor".'
      - alert: TercetLogUnwritable
        expr: tercet_log_writable == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot write to its log'
          description: 'Its disk may be full, or its server read-only. Run "tercet doctor".'
      - alert: TercetLogSlow
        expr: histogram_quantile(0.99, sum by (job, instance, le) (rate(tercet_log_write_duration_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} writes its log slowly'
          description: 'Every transaction waits for these writes. Check the database.'
      - alert: TercetOverloaded
        expr: rate(tercet_requests_refused_total[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} is refusing requests'
          description: 'Check the speed of the log, or add a coordinator.'
      - alert: TercetBackgroundFailing
        expr: rate(tercet_background_failures_total[2m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} keeps failing to {{ $labels.task }}'
          description: 'The output of the coordinator has the error.'
