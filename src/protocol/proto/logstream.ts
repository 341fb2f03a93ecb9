export * from './generated/build/bazel/remote/logstream/v1/remote_logstream_pb.ts';
