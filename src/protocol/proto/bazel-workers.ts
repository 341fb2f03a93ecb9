export * from './generated/bazel/worker_protocol_pb.ts';
