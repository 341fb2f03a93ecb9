# The queue, which uses the server of cache.yml. Bazel gets it as --remote_executor, and workers as --remote. On
# PostgreSQL any number can run, and `endpoints` can part Execution from Bots.
server:
  - !channel
    port: 50051
    insecure-mode: true

instances:
  - name: ""
    services:
      - !execution
        scheduler: !sql-scheduler
          connection-string: sqlite:////var/lib/kiln/kiln.sqlite
          property-set: !open-property-set
          storage: !remote-storage
            url: grpc://cache:50052
          action-cache: !remote-action-cache
            url: grpc://cache:50052
      - !logstream
