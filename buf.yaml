version: v2
modules:
  - path: proto
  - path: node_modules/google-proto-files
    includes:
      - node_modules/google-proto-files/google/api
      - node_modules/google-proto-files/google/bytestream
      - node_modules/google-proto-files/google/devtools/build
      - node_modules/google-proto-files/google/devtools/remoteworkers
      - node_modules/google-proto-files/google/longrunning
      - node_modules/google-proto-files/google/rpc
