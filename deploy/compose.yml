# To try the fleet on one machine, set the KILN_S3_* variables below for an existing bucket, and then:
#   export KILN_PASSWORD=$(openssl rand -hex 16) KILN_WORKER_KEY=kiln_$(openssl rand -hex 6)_$(openssl rand -hex 24)
#   docker compose -f deploy/compose.yml up -d
#   docker compose -f deploy/compose.yml exec kiln-1 kiln key create admin --role admin --config /etc/kiln/fleet.yml
# Keep both values for later starts. The web UI is at http://127.0.0.1:8080, and gRPC at grpc://127.0.0.1:50050.
x-kiln: &kiln
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  stop_grace_period: 90s

x-replica: &replica
  <<: *kiln
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_started }
  environment:
    KILN_PUBLIC_URL: ${KILN_PUBLIC_URL:-http://127.0.0.1:8080}
    KILN_PUBLIC_GRPC_URL: ${KILN_PUBLIC_GRPC_URL:-grpc://127.0.0.1:50050}
    KILN_WORKER_KEY: ${KILN_WORKER_KEY:?}
    KILN_DATABASE_URL: postgresql://kiln:${KILN_PASSWORD:?}@postgres/kiln
    KILN_REDIS_HOST: redis
    KILN_REDIS_PORT: "6379"
    KILN_REDIS_PASSWORD: ${KILN_PASSWORD:?}
    KILN_S3_ENDPOINT: ${KILN_S3_ENDPOINT:?}
    KILN_S3_REGION: ${KILN_S3_REGION:-}
    KILN_S3_BUCKET: ${KILN_S3_BUCKET:?}
    KILN_S3_ACCESS_KEY: ${KILN_S3_ACCESS_KEY:?}
    KILN_S3_SECRET_KEY: ${KILN_S3_SECRET_KEY:?}

services:
  # A replica accepts its own host name, by which Prometheus would scrape it.
  kiln-1: { <<: *replica, hostname: kiln-1 }
  kiln-2: { <<: *replica, hostname: kiln-2 }

  worker:
    <<: *kiln
    command: [worker, --remote, "grpc://proxy:50050", --sandbox, bubblewrap, --drain-timeout, 60s]
    environment:
      KILN_API_KEY: ${KILN_WORKER_KEY:?}
    # Docker's default profiles forbid bubblewrap's namespaces and mounts, and its masks on /proc forbid a new /proc.
    security_opt: [seccomp=unconfined, apparmor=unconfined, systempaths=unconfined, no-new-privileges]
    cap_drop: [ALL]
    # Actions can share inputs only if the work directory is not on the container's own overlay.
    volumes: [/var/cache/kiln]
    deploy:
      replicas: 2

  proxy:
    image: nginx:1.22
    depends_on: [kiln-1, kiln-2]
    ports: ["127.0.0.1:50050:50050", "127.0.0.1:8080:8080"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro"]

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: kiln
      POSTGRES_PASSWORD: ${KILN_PASSWORD:?}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, kiln]
      interval: 2s
      retries: 60
    volumes: ["postgres:/var/lib/postgresql/data"]

  redis:
    image: redis:7
    command: [redis-server, --requirepass, "${KILN_PASSWORD:?}", --maxmemory, 1gb, --maxmemory-policy, allkeys-lru]

volumes:
  postgres:
