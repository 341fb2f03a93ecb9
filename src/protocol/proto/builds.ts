export * from './generated/kiln/v1/builds_pb.ts';
