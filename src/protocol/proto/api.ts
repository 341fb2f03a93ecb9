export * from './generated/api/v1/service_pb.ts';
