export * from './generated/bazel/build_event_stream_pb.ts';
