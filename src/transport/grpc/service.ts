import type { DescMessage, DescMethod, DescService, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { type Codec, createMessageCodec } from '../../protocol/wire/codec.ts';
import type { ServerCall } from './call.ts';
import type { MessageLimit } from './framing.ts';
import type { StatusReply } from './status.ts';

export { StatusReply } from './status.ts';

/** A handler with one reply may give it at once or later, and may give a status in its place. */
type UnaryResult<Output extends DescMessage> =
  MessageInitShape<Output> | StatusReply | Promise<MessageInitShape<Output> | StatusReply>;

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

/** A method that is left out answers UNIMPLEMENTED. */
export type ServiceHandlers<Descriptor extends DescService> = {
  [Name in keyof Descriptor['method']]?: Handler<Descriptor['method'][Name]> | CodecHandler;
};

/** A handler with its message types erased; its method's descriptor says what they are. */
export type AnyHandler = (input: unknown, call: ServerCall) => unknown;

/** A handler, and the codec that stands between it and the wire. */
export interface CodecHandler {
  readonly codec: Codec<unknown, unknown>;
  readonly handler: AnyHandler;
}

/** Gives a handler requests and replies of the codec's types, in place of the library's messages. */
export function withCodec<Request, Reply>(
  codec: Codec<Request, Reply>,
  handler: (request: Request, call: ServerCall) => Promise<Reply | StatusReply> | AsyncIterable<Reply>,
): CodecHandler {
  return { codec, handler: handler as AnyHandler };
}

/** Does the same for a method whose client streams its requests. */
export function withStreamCodec<Request, Reply>(
  codec: Codec<Request, Reply>,
  handler: (requests: AsyncIterable<Request>, call: ServerCall) => Promise<Reply>,
): CodecHandler {
  return { codec, handler: handler as AnyHandler };
}

export interface RpcService {
  readonly descriptor: DescService;
  /** In place of the server's own. */
  readonly limits?: Required<MessageLimit> & { readonly stallTimeoutMs: number };
  readonly methods: readonly (CodecHandler & { readonly descriptor: DescMethod })[];
}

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

export function methodPath(method: DescMethod): string {
  return `/${method.parent.typeName}/${method.name}`;
}
