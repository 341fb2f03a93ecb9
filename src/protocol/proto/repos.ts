export * from './generated/kiln/v1/repos_pb.ts';
