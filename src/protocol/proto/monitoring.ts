export * from './generated/buildgrid/v2/monitoring_pb.ts';
