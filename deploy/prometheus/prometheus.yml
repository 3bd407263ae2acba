# For trials and Compose. Add your Alertmanager under `alerting`, or the rules will fire unheard.
global: {scrape_interval: 15s, evaluation_interval: 15s}
rule_files: [rules.yml]
scrape_configs:
  - job_name: breakglass
    static_configs:
      - targets:
          - api-1:9090
          - api-2:9090
          - alerter-1:9090
          - alerter-2:9090
          - granter-1:9090
          - granter-2:9090
          - projector-1:9090
          - projector-2:9090
          - gate-1:9090
          - gate-2:9090
