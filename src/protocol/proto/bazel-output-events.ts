export * from './generated/bazel/output_events_pb.ts';
