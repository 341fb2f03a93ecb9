# One machine that does everything, for a team. It is what `kiln server start --auth` runs, less the runner, on every
# interface and with its data where the systemd unit keeps it. Make a key with `kiln key create NAME --config FILE`.
server:
  - !channel
    port: 50051
    # For TLS, make this false and give `credentials`: tls-server-key and tls-server-cert.
    insecure-mode: true

http:
  address: 127.0.0.1:8080

authorization:
  method: keys
  api-keys:
    connection-string: sqlite:////var/lib/kiln/kiln.sqlite

data-dir: /var/lib/kiln

builds: {}

worker:
  cache-size: 20G

# For `kiln remote`. Without root its runs are not confined, and could read this server's data.
# runner: {}

instances:
  - name: "*"

    storages:
      - !embedded-storage &store
        path: /var/lib/kiln/store
        max-size: 100G

    caches:
      - !embedded-action-cache &results
        storage: *store

    services:
      - !cas
        storage: *store
      - !bytestream
        storage: *store
      - !action-cache
        cache: *results
      - !execution
        scheduler: !sql-scheduler
          connection-string: sqlite:////var/lib/kiln/kiln.sqlite
          storage: *store
          action-cache: *results
          property-set: !open-property-set
      - !logstream
        stream-storage: !sql-logstream-storage
          connection-string: sqlite:////var/lib/kiln/logs.sqlite
      - !remote-asset
