export * from './generated/buildbarn/resourceusage_pb.ts';
