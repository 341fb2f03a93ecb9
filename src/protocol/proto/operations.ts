export * from './generated/google/longrunning/operations_pb.ts';
