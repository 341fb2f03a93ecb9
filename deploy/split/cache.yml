# The CAS and the action cache, on a machine with a large disk. Bazel gets it as --remote_cache, and workers as
# --remote-cas. Like execution.yml it asks for no credential, so it is for a network whose every host is trusted.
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
