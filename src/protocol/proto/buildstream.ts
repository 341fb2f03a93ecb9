export * from './generated/buildstream/v2/buildstream_pb.ts';
