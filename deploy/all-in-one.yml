# One machine that does everything for a team. This is what `kiln server start --auth` runs, except that it has no
# runner, listens on every interface, and keeps its data in the systemd unit's state directory.
# Create an API key with `kiln key create NAME --config FILE`.
server:
  - !channel
    port: 50051
    # For TLS, set this to false, and add `credentials` with tls-server-key and tls-server-cert.
    insecure-mode: true

http:
  # Only this machine, or a proxy on it, reaches the web UI here. For the team to reach it directly, use 0.0.0.0:8080.
  address: 127.0.0.1:8080
  # Set this to where browsers reach the web UI. Links to builds start with it, and the port accepts its host name.
  # public-url: https://kiln.example.com
# Set this to where Bazel reaches the gRPC port, unless that is the web UI's host with the port above.
# public-grpc-url: grpcs://grpc.kiln.example.com

authorization:
  method: keys
  api-keys:
    connection-string: sqlite:////var/lib/kiln/kiln.sqlite

data-dir: /var/lib/kiln

builds: {}

worker:
  cache-size: 20G

# Uncomment this for `kiln remote`. Unless the server runs as root, runs have no sandbox and can read its data.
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
