export * from './generated/kiln/v1/workers_pb.ts';
