# Any number of identical, stateless replicas behind a proxy. PostgreSQL holds the queue, the index and the builds.
# Redis holds action results and live logs, and S3 holds blobs.
# Create an API key with `kiln key create NAME --config FILE`.
server:
  - !channel
    port: 50051
    # The proxy terminates TLS.
    insecure-mode: true

http:
  address: 0.0.0.0:8080
  # The host names that clients use to reach the HTTP port.
  hosts: [kiln]

connections:
  - !sql-connection &sql
    connection-string: !expand-vars $KILN_DATABASE_URL
  - !redis-connection &redis
    host: !expand-vars $KILN_REDIS_HOST
    port: !expand-vars $KILN_REDIS_PORT
    password: !expand-vars $KILN_REDIS_PASSWORD

authorization:
  method: keys
  api-keys:
    sql: *sql

builds:
  sql: *sql
  redis: *redis
  # Workflows encrypt their secrets with this file of random characters. It must be the same on every replica.
  # secret-key: /etc/kiln/secret.key

storages:
  - !sql-index &store
    sql: *sql
    max-inline-blob-size: 1024
    refresh-accesstime-older-than: 60
    storage: !with-cache-storage
      cache: !lru-storage
        size: 512M
      fallback: !s3-storage
        endpoint: !expand-vars $KILN_S3_ENDPOINT
        bucket: !expand-vars $KILN_S3_BUCKET
        access-key: !expand-vars $KILN_S3_ACCESS_KEY
        secret-key: !expand-vars $KILN_S3_SECRET_KEY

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
