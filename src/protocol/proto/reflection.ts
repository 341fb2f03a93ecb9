export * from './generated/grpc/reflection/v1/reflection_pb.ts';
export { ServerReflection as OlderServerReflection } from './generated/grpc/reflection/v1alpha/reflection_pb.ts';
