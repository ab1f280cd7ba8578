# The proxy in front of PostgreSQL, with the demo's data and the example policies. See docs/deployment.md.
services:
  postgres:
    image: postgres:18
    environment:
      POSTGRES_DB: erp
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the superuser}
      XDS_SERVICE_PASSWORD: ${XDS_SERVICE_PASSWORD:?choose a password for the service account}
    volumes:
      - ./src/cli/demo/erp.sql:/docker-entrypoint-initdb.d/1-erp.sql:ro
      - ./deploy/account.sql:/docker-entrypoint-initdb.d/2-account.sql:ro
    healthcheck:
      # Over TCP, on which the server does not listen until those files have run.
      test: [CMD, pg_isready, -h, 127.0.0.1]
      interval: 2s
      retries: 30

  xds:
    build: .
    depends_on:
      postgres: {condition: service_healthy}
    environment:
      XDS_UPSTREAM: postgresql://xds_service@postgres/erp
      PGPASSWORD: ${XDS_SERVICE_PASSWORD}
      # The ports are open to this machine alone. Beyond it, set XDS_TLS_CERT and XDS_TLS_KEY instead.
      XDS_ALLOW_PLAINTEXT: "true"
    volumes:
      - ./policies:/etc/xds/policies:ro
    ports:
      - 127.0.0.1:6432:6432
      - 127.0.0.1:9432:9432
    read_only: true
    restart: unless-stopped
    stop_grace_period: 30s
