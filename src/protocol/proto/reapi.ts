export * from './generated/build/bazel/remote/execution/v2/remote_execution_pb.ts';
