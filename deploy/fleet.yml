# Any number of identical, stateless replicas behind a proxy. PostgreSQL holds the queue, the index and the builds.
# Redis holds action results and live logs, and S3 holds blobs.
# Create an API key with `kiln key create NAME --config FILE`. A key whose `${VARIABLE:-}` is not set is left out.
server:
  - !channel
    port: 50051
    # The proxy terminates TLS.
    insecure-mode: true

http:
  address: 0.0.0.0:8080
  # Where browsers and GitHub reach the web UI, such as https://kiln.example.com. Links to builds start with it.
  public-url: !expand-vars ${KILN_PUBLIC_URL:-}
  # The HTTP port accepts these host names, that of `public-url`, the machine's own and any IP address.
  hosts: [kiln]

# Where Bazel reaches the gRPC port, such as grpcs://grpc.kiln.example.com. The lines for a .bazelrc name it.
public-grpc-url: !expand-vars ${KILN_PUBLIC_GRPC_URL:-}

limits:
  # How long a stopping replica still takes new calls. Set it to the time that your proxy needs to act on /readyz.
  drain-delay: !expand-vars ${KILN_DRAIN_DELAY:-0s}

connections:
  - !sql-connection &sql
    connection-string: !expand-vars $KILN_DATABASE_URL
  - !redis-connection &redis
    host: !expand-vars $KILN_REDIS_HOST
    port: !expand-vars ${KILN_REDIS_PORT:-}
    username: !expand-vars ${KILN_REDIS_USERNAME:-}
    password: !expand-vars ${KILN_REDIS_PASSWORD:-}
    tls: !expand-vars ${KILN_REDIS_TLS:-}
    # With a master's name, the host and the port are those of the Sentinels.
    sentinel-master-name: !expand-vars ${KILN_REDIS_SENTINEL_MASTER:-}
    sentinel-password: !expand-vars ${KILN_REDIS_SENTINEL_PASSWORD:-}

authorization:
  method: keys
  api-keys:
    sql: *sql
  # This lets workers start together with the replicas: echo kiln_$(openssl rand -hex 6)_$(openssl rand -hex 24)
  provisioned-keys:
    worker: !expand-vars ${KILN_WORKER_KEY:-}
  # For single sign-on, which also needs `public-url`:
  # oidc:
  #   issuer: https://login.example.com
  #   client-id: kiln
  #   client-secret: !expand-vars $KILN_OIDC_CLIENT_SECRET
  #   rules:
  #     - { group: build-admins, role: admin }
  #     - { group: developers, role: execute }

builds:
  sql: *sql
  redis: *redis
  # Workflows encrypt their secrets with this file of random characters. It must be the same on every replica.
  secret-key: !expand-vars ${KILN_SECRET_KEY_FILE:-}

storages:
  - !sql-index &store
    sql: *sql
    max-inline-blob-size: 1024
    refresh-accesstime-older-than: 60
    storage: !with-cache-storage
      cache: !lru-storage
        size: 512M
      fallback: !s3-storage
        bucket: !expand-vars $KILN_S3_BUCKET
        # On AWS these can all be left out. The region is then AWS_REGION, and the credentials are the machine's role.
        endpoint: !expand-vars ${KILN_S3_ENDPOINT:-}
        region: !expand-vars ${KILN_S3_REGION:-}
        access-key: !expand-vars ${KILN_S3_ACCESS_KEY:-}
        secret-key: !expand-vars ${KILN_S3_SECRET_KEY:-}

caches:
  - !redis-action-cache &results
    redis: *redis
    storage: *store

cleanup:
  - index: *store
    high-watermark: 1000G
    low-watermark: 900G
    only-if-unused-for: 3h
    interval: 10m

instances:
  - name: "*"
    services:
      - !cas
        storage: *store
      - !bytestream
        storage: *store
      - !action-cache
        cache: *results
      - !execution
        scheduler: !sql-scheduler
          sql: *sql
          storage: *store
          action-cache: *results
          property-set: !open-property-set
      - !logstream
        stream-storage: !redis-logstream-storage
          redis: *redis
      - !remote-asset
