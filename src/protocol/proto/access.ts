export * from './generated/kiln/v1/access_pb.ts';
