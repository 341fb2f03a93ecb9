export * from './generated/kiln/v1/setup_pb.ts';
