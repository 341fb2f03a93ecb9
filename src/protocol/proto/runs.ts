export * from './generated/kiln/v1/runs_pb.ts';
