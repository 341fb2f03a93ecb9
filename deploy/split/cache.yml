# The CAS and the action cache, for a machine with a large disk. Give its address to Bazel as --remote_cache, and to
# workers as --remote-cas. Like execution.yml it has no authentication, so use it only on a fully trusted network.
server:
  - !channel
    port: 50052
    insecure-mode: true

instances:
  - name: ""

    storages:
      - !embedded-storage &store
        path: /var/lib/kiln/store
        max-size: 1T

    services:
      - !cas
        storage: *store
      - !bytestream
        storage: *store
      - !action-cache
        cache: !embedded-action-cache
          storage: *store
