# PostgreSQL, a coordinator and its console, which is then at http://127.0.0.1:7092. Services dial 127.0.0.1:7091.
# First put a tokens.yaml beside this file, as docs/security.md describes, which user 1000 can read.
# Then, with a password of letters and digits:
#   LOG_PASSWORD=... docker compose -f deploy/compose.yaml up
services:
  log:
    image: postgres:15
    environment:
      POSTGRES_USER: tercet
      POSTGRES_PASSWORD: ${LOG_PASSWORD:?give the log's database a password}
    volumes: ['log:/var/lib/postgresql/data']
    healthcheck:
      # Over TCP, which the server takes only once it has made its database.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, tercet]
      interval: 1s
      retries: 60
    restart: unless-stopped
  coordinator:
    build: ..
    environment:
      TERCET_STORE: postgres://tercet:${LOG_PASSWORD}@log:5432/tercet
      TERCET_TOKENS_FILE: /run/secrets/tokens
    secrets: [tokens]
    ports: ['127.0.0.1:7091:7091', '127.0.0.1:7092:7092']
    depends_on:
      log: { condition: service_healthy }
    restart: unless-stopped
volumes:
  log:
secrets:
  tokens: { file: tokens.yaml }
