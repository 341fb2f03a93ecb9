export * from './generated/google/devtools/remoteworkers/v1test2/bots_pb.ts';
export * from './generated/google/devtools/remoteworkers/v1test2/worker_pb.ts';
