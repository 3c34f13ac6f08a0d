# For promtool: what fires after 15 minutes of each state.
rule_files: [../../deploy/prometheus/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      [
        { series: 'up{job="tercet"}', values: '1+0x20' },
        { series: 'tercet_log_writable{job="tercet"}', values: '1+0x20' },
      ]
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: []
  - interval: 1m
    input_series: [{ series: 'up{job="tercet"}', values: '1 stale' }]
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{ labels: '{alertname="TercetCoordinatorsGone"}', value: 1 }]
  - interval: 1m
    input_series:
      [
        { series: 'up{job="tercet"}', values: '1+0x20' },
        { series: 'tercet_log_writable{job="tercet"}', values: '0+0x20' },
      ]
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{ labels: '{alertname="TercetLogUnwritable"}', value: 1 }]
  - interval: 1m
    input_series:
      [
        { series: 'up{job="tercet"}', values: '1+0x20' },
        { series: 'tercet_dead_letters{job="tercet",state="dead"}', values: '2+0x20' },
        { series: 'tercet_dead_letters{job="tercet",state="unsent"}', values: '1+0x20' },
      ]
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          [
            { labels: '{alertname="TercetMessagesDead"}', value: 1 },
            { labels: '{alertname="TercetOutboxStalled"}', value: 1 },
          ]
