export * from './generated/kiln/v1/backends_pb.ts';
