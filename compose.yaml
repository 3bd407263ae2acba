# Two copies of each role on a three-node NATS cluster. docs/install/compose.md explains it.
# As it stands, alerts go to stand-ins and reach nobody: copy .env.example to .env for the real ones.
name: breakglass

x-image: &image
  image: ${BREAKGLASS_IMAGE:-breakglass}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-config: &config ./deploy/compose/breakglass.toml:/etc/breakglass/breakglass.toml:ro

x-environment: &environment
  BREAKGLASS_CONFIG: /etc/breakglass/breakglass.toml
  LISTEN: 0.0.0.0:8080
  METRICS_LISTEN: 0.0.0.0:9090
  PUBLIC_URL: ${PUBLIC_URL:-http://localhost:${CONSOLE_PORT:-8080}}
  PROXIES: ${SUBNET:-172.29.77.0/24}
  NATS_URL: tls://nats-1:4222,tls://nats-2:4222,tls://nats-3:4222
  MAX_LOG_SIZE: ${MAX_LOG_SIZE:-10GiB} # each node keeps a copy

x-role: &role
  <<: *image
  restart: unless-stopped
  stop_grace_period: 40s # a held request may take 30 s
  depends_on:
    provision: {condition: service_completed_successfully}
  healthcheck: {test: [CMD, breakglass, ready], interval: 5s, timeout: 5s, start_period: 1m}

x-nats: &nats
  image: ${NATS_IMAGE:-nats:2.15-alpine}
  command: [--config, /etc/nats/nats.conf]
  working_dir: /etc/nats
  restart: unless-stopped
  depends_on:
    provision: {condition: service_completed_successfully}
  healthcheck: {test: [CMD, wget, -qO-, "http://127.0.0.1:8222/healthz?js-server-only=true"], interval: 5s}

x-nats-environment: &nats-environment
  LISTEN: 0.0.0.0:4222
  CLUSTER_LISTEN: 0.0.0.0:6222
  MONITOR_LISTEN: 127.0.0.1:8222
  ROUTES: '["nats://nats-1:6222", "nats://nats-2:6222", "nats://nats-3:6222"]'
  STORE: '"/data"'

services:
  # Run by hand, to save or load the keys. It builds nothing, since a build would write into what it prints.
  keys: &keys
    <<: *image
    profiles: [operator]
    entrypoint: [breakglass, provision, /secrets]
    network_mode: none
    volumes:
      - api-secrets:/secrets/api
      - alerter-secrets:/secrets/alerter
      - granter-secrets:/secrets/granter
      - projector-secrets:/secrets/projector
      - gate-secrets:/secrets/gate
      - operator-secrets:/secrets/operator
      - nats-secrets:/secrets/nats
      - postgres-secrets:/secrets/postgres
      - stand-ins-secrets:/secrets/stand-ins

  provision:
    <<: *keys
    profiles: []
    build: {context: ., args: {GO_IMAGE: "${GO_IMAGE:-golang:1.26}"}}
    pull_policy: build

  nats-1:
    <<: *nats
    environment: {<<: *nats-environment, NAME: nats-1}
    volumes: ["./deploy/compose/nats.conf:/etc/nats/nats.conf:ro", "nats-secrets:/etc/nats/secrets:ro", "nats-1:/data"]
  nats-2:
    <<: *nats
    environment: {<<: *nats-environment, NAME: nats-2}
    volumes: ["./deploy/compose/nats.conf:/etc/nats/nats.conf:ro", "nats-secrets:/etc/nats/secrets:ro", "nats-2:/data"]
  nats-3:
    <<: *nats
    environment: {<<: *nats-environment, NAME: nats-3}
    volumes: ["./deploy/compose/nats.conf:/etc/nats/nats.conf:ro", "nats-secrets:/etc/nats/secrets:ro", "nats-3:/data"]

  api-1: &api
    <<: *role
    command: [serve, --roles, api]
    environment:
      <<: *environment
      ROLE: api
      POSTGRES: postgres:5432
      MAX_REQUESTS_PER_MINUTE: ${MAX_REQUESTS_PER_MINUTE:-10}
      EMERGENCY_ACCESS: ${EMERGENCY_ACCESS:-true}
    volumes: [*config, "api-secrets:/etc/breakglass/secrets:ro"]
  api-2: *api

  alerter-1: &alerter
    <<: *role
    command: [serve, --roles, alerter]
    environment:
      <<: *environment
      ROLE: alerter
      SLACK_API_URL: ${SLACK_API_URL:-https://stand-ins:8441}
      SLACK_BOT_TOKEN: ${SLACK_BOT_TOKEN:-xoxb-stand-in}
      SLACK_CHANNEL: ${SLACK_CHANNEL:-C0STANDIN00}
      POSTMARK_API_URL: ${POSTMARK_API_URL:-https://stand-ins:8442}
      POSTMARK_SERVER_TOKEN: ${POSTMARK_SERVER_TOKEN:-postmark-stand-in}
      MAIL_FROM: ${MAIL_FROM:-breakglass@example.com}
      MAIL_TO: ${MAIL_TO:-ops@example.com}
      SSL_CERT_DIR: /etc/breakglass/secrets # trusts the stand-ins, beside the usual authorities
    volumes: [*config, "alerter-secrets:/etc/breakglass/secrets:ro"]
  alerter-2: *alerter

  granter-1: &granter
    <<: *role
    command: [serve, --roles, granter]
    environment: {<<: *environment, ROLE: granter}
    volumes: [*config, "granter-secrets:/etc/breakglass/secrets:ro"]
  granter-2: *granter

  projector-1: &projector
    <<: *role
    command: [serve, --roles, projector]
    environment: {<<: *environment, ROLE: projector, POSTGRES: "postgres:5432"}
    volumes: [*config, "projector-secrets:/etc/breakglass/secrets:ro"]
  projector-2: *projector

  gate-1: &gate
    <<: *role
    command: [serve, --roles, gate]
    environment: {<<: *environment, ROLE: gate}
    volumes: [*config, "gate-secrets:/etc/breakglass/secrets:ro"]
  gate-2: *gate

  # Run by hand, to restore a backup or replace a key.
  operator:
    <<: *image
    profiles: [operator]
    environment: {<<: *environment, ROLE: operator}
    volumes: [*config, "operator-secrets:/etc/breakglass/secrets"]

  front:
    image: ${CADDY_IMAGE:-caddy:2-alpine}
    command: [caddy, run, --config, /etc/caddy/Caddyfile]
    restart: unless-stopped
    environment:
      BIND: 0.0.0.0
      API_PORT: "8080"
      GATE_PORT: "8081"
      APIS: api-1:8080 api-2:8080
      GATES: gate-1:8080 gate-2:8080
    ports: ["127.0.0.1:${CONSOLE_PORT:-8080}:8080", "127.0.0.1:${GATE_PORT:-8081}:8081"]
    volumes: ["./deploy/compose/Caddyfile:/etc/caddy/Caddyfile:ro"]
    healthcheck: {test: [CMD, wget, -qO-, "http://127.0.0.1:8080/healthz"], interval: 5s, start_period: 1m}

  stand-ins:
    <<: *image
    command: [stand-ins, --slack, "0.0.0.0:8441", --postmark, "0.0.0.0:8442", --tls-cert, /etc/breakglass/secrets/tls.pem, --tls-key, /etc/breakglass/secrets/tls.key]
    restart: unless-stopped
    deploy: {replicas: "${STAND_INS:-1}"}
    depends_on:
      provision: {condition: service_completed_successfully}
    volumes: ["stand-ins-secrets:/etc/breakglass/secrets:ro"]

  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17}
    restart: unless-stopped
    depends_on:
      provision: {condition: service_completed_successfully}
    environment:
      POSTGRES_PASSWORD_FILE: /docker-entrypoint-initdb.d/superuser-password
      # From version 18, the image refuses a volume at this place unless it is named here.
      PGDATA: /var/lib/postgresql/data
    # Without nocopy, the empty volume would take this image's owner before provision could write to it.
    volumes: ["postgres-secrets:/docker-entrypoint-initdb.d:ro,nocopy", "postgres:/var/lib/postgresql/data"]
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1, -U, postgres], interval: 5s}

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    restart: unless-stopped
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck: {test: [CMD, wget, -qO-, "http://127.0.0.1:9090/-/healthy"], interval: 15s}

networks:
  default:
    ipam:
      config: [{subnet: "${SUBNET:-172.29.77.0/24}"}]

volumes:
  api-secrets:
  alerter-secrets:
  granter-secrets:
  projector-secrets:
  gate-secrets:
  operator-secrets:
  nats-secrets:
  postgres-secrets:
  stand-ins-secrets:
  nats-1:
  nats-2:
  nats-3:
  postgres:
  prometheus:
