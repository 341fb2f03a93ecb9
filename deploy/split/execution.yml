# The scheduler, which uses the server of cache.yml. Give its address to Bazel as --remote_executor, and to workers as
# --remote. With PostgreSQL you can run any number of these, and `endpoints` can separate Execution from Bots.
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
