export * from './generated/build/bazel/remote/asset/v1/remote_asset_pb.ts';
