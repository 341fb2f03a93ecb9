# To try the fleet on one machine: docker compose -f deploy/compose.yml up, then use grpc://127.0.0.1:50050.
# Set KILN_PASSWORD, and the four KILN_S3_* variables for an existing bucket. First create the workers' API key:
#   export KILN_WORKER_KEY=$(docker compose -f deploy/compose.yml run -T --rm kiln-1 \
#     key create workers --role worker --config /etc/kiln/fleet.yml)
x-kiln: &kiln
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  stop_grace_period: 90s

x-replica: &replica
  <<: *kiln
  depends_on: [postgres, redis]
  environment:
    KILN_DATABASE_URL: postgresql://kiln:${KILN_PASSWORD:?}@postgres/kiln
    KILN_REDIS_HOST: redis
    KILN_REDIS_PORT: "6379"
    KILN_REDIS_PASSWORD: ${KILN_PASSWORD:?}
    KILN_S3_ENDPOINT: ${KILN_S3_ENDPOINT:?}
    KILN_S3_BUCKET: ${KILN_S3_BUCKET:?}
    KILN_S3_ACCESS_KEY: ${KILN_S3_ACCESS_KEY:?}
    KILN_S3_SECRET_KEY: ${KILN_S3_SECRET_KEY:?}

services:
  kiln-1: *replica
  kiln-2: *replica

  worker:
    <<: *kiln
    command: [worker, --remote, "grpc://proxy:50050"]
    environment:
      KILN_API_KEY: ${KILN_WORKER_KEY:-}
    deploy:
      replicas: 2

  proxy:
    image: nginx:1.22
    depends_on: [kiln-1, kiln-2]
    ports: ["127.0.0.1:50050:50050"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro"]

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: kiln
      POSTGRES_PASSWORD: ${KILN_PASSWORD:?}
    volumes: ["postgres:/var/lib/postgresql/data"]

  redis:
    image: redis:7
    command: [redis-server, --requirepass, "${KILN_PASSWORD:?}", --maxmemory, 1gb, --maxmemory-policy, allkeys-lru]

volumes:
  postgres:
