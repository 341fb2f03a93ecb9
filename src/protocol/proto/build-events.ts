// BuildGrid's later versions have the same service in another protobuf package.
export { QueryBuildEvents as NewerQueryBuildEvents } from './generated/build/buildgrid/query_build_events_pb.ts';
export * from './generated/buildgrid/v2/query_build_events_pb.ts';
export * from './generated/google/devtools/build/v1/build_events_pb.ts';
export * from './generated/google/devtools/build/v1/build_status_pb.ts';
export * from './generated/google/devtools/build/v1/publish_build_event_pb.ts';
