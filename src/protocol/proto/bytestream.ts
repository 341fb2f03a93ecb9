export * from './generated/google/bytestream/bytestream_pb.ts';
