import type { DescMessage, DescMethod, DescService, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { type Codec, createMessageCodec } from '../../protocol/wire/codec.ts';
import type { ServerCall } from './call.ts';
import type { MessageLimit } from './framing.ts';
import type { StatusReply } from './status.ts';

export { StatusReply } from './status.ts';

/**
 * A handler that has a single reply may return it directly or as a promise. For an expected failure, such as a cache
 * miss, it may return a `StatusReply`, which is cheaper than throwing.
 */
type UnaryResult<Output extends DescMessage> =
  MessageInitShape<Output> | StatusReply | Promise<MessageInitShape<Output> | StatusReply>;

/** The signature of a method's handler, which depends on whether the requests and the replies are streamed. */
type Handler<Method> = Method extends {
  methodKind: infer Kind;
  input: infer Input extends DescMessage;
  output: infer Output extends DescMessage;
}
  ? Kind extends 'unary'
    ? (request: MessageShape<Input>, call: ServerCall) => UnaryResult<Output>
    : Kind extends 'server_streaming'
      ? (request: MessageShape<Input>, call: ServerCall) => AsyncIterable<MessageInitShape<Output>>
      : Kind extends 'client_streaming'
        ? (requests: AsyncIterable<MessageShape<Input>>, call: ServerCall) => UnaryResult<Output>
        : (requests: AsyncIterable<MessageShape<Input>>, call: ServerCall) => AsyncIterable<MessageInitShape<Output>>
  : never;

/** The handlers of a service, by method name. A method that is left out responds with UNIMPLEMENTED. */
export type ServiceHandlers<Descriptor extends DescService> = {
  [Name in keyof Descriptor['method']]?: Handler<Descriptor['method'][Name]> | CodecHandler;
};

/** A handler with its message types erased. The descriptor of its method says what they are. */
export type AnyHandler = (input: unknown, call: ServerCall) => unknown;

/** A handler, together with the codec that decodes its requests and encodes its replies. */
export interface CodecHandler {
  readonly codec: Codec<unknown, unknown>;
  readonly handler: AnyHandler;
}

/** Pairs a handler with a custom codec, whose types it uses instead of protobuf-es messages. */
export function withCodec<Request, Reply>(
  codec: Codec<Request, Reply>,
  handler: (request: Request, call: ServerCall) => Promise<Reply | StatusReply> | AsyncIterable<Reply>,
): CodecHandler {
  return { codec, handler: handler as AnyHandler };
}

/** Pairs a handler whose requests are streamed with a custom codec. */
export function withStreamCodec<Request, Reply>(
  codec: Codec<Request, Reply>,
  handler: (requests: AsyncIterable<Request>, call: ServerCall) => Promise<Reply> | AsyncIterable<Reply>,
): CodecHandler {
  return { codec, handler: handler as AnyHandler };
}

/** A service that an `RpcServer` can serve. Use `defineService` to create one. */
export interface RpcService {
  readonly descriptor: DescService;
  /**
   * These override the server's limits for this service: the size of a message, and how long a transfer may make no
   * progress. The message size comes from a limit that users can set, but the stall timeout is a constant.
   */
  readonly limits?: Required<MessageLimit> & { readonly stallTimeoutMs: number };
  readonly methods: readonly (CodecHandler & { readonly descriptor: DescMethod })[];
}

/** Binds handlers to a generated service descriptor, which also checks their types. */
export function defineService<Descriptor extends DescService>(
  service: Descriptor,
  handlers: ServiceHandlers<Descriptor>,
): RpcService {
  const byName = handlers as Record<string, AnyHandler | CodecHandler | undefined>;
  return {
    descriptor: service,
    methods: service.methods.flatMap((descriptor) => {
      const handler = byName[descriptor.localName];
      if (typeof handler === 'function') return { descriptor, handler, codec: createMessageCodec(descriptor) };
      return handler ? { descriptor, ...handler } : [];
    }),
  };
}

/** Returns the HTTP/2 `:path` of a method. */
export function methodPath(method: DescMethod): string {
  return `/${method.parent.typeName}/${method.name}`;
}
