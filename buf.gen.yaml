version: v2
clean: true
plugins:
  - local: protoc-gen-es
    out: src/protocol/proto/generated
    # One process for all folders, where each would otherwise start its own.
    strategy: all
    include_imports: true
    opt: [target=ts, import_extension=ts]
inputs:
  - directory: .
    paths:
      - proto/api
      - proto/bazel
      - proto/build
      - proto/buildgrid
      - proto/buildstream
      - proto/grpc
      - proto/kiln
      - node_modules/google-proto-files/google/bytestream/bytestream.proto
      - node_modules/google-proto-files/google/devtools/remoteworkers/v1test2/bots.proto
      - node_modules/google-proto-files/google/rpc/error_details.proto
