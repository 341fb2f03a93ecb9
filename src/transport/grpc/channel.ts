import type {
  DescMessage,
  DescMethodClientStreaming,
  DescMethodServerStreaming,
  DescMethodUnary,
  MessageInitShape,
  MessageShape,
} from '@bufbuild/protobuf';
import { fromBinary } from '@bufbuild/protobuf';
import * as grpc from '@grpc/grpc-js';
import { StallTimer } from '../../lib/async/stall-timer.ts';
import { writeAndWait } from '../../lib/async/streams.ts';
import { asBuffer } from '../../lib/bytes.ts';
import { systemClock } from '../../lib/clock.ts';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { parseServerAddress } from '../../lib/net/address.ts';
import type { CredentialFiles } from '../../lib/net/credential-files.ts';
import { readClientTls } from '../../lib/net/tls.ts';
import { formatDuration, MiB, SECOND } from '../../lib/units.ts';
import { encodeMessage } from '../../protocol/wire/codec.ts';
import { type ClientCredentials, createTlsCredentials, createTokenSource, hasTls } from './credentials.ts';
import { createTransportOptions } from './options.ts';
import { RenewableClient } from './renewable-client.ts';
import { methodPath } from './service.ts';
import { fromGrpcStatus } from './status.ts';

export interface CallOptions {
  signal?: AbortSignal;
  timeoutMs?: number;
  /** The longest wait for the server to send or accept one message. Use it for streams that may last for hours. */
  stallMs?: number;
  /** The value is bytes if the name ends in `-bin`, and a string otherwise. */
  headers?: Readonly<Record<string, string | Uint8Array>>;
  onTrailers?: (trailers: grpc.Metadata) => void;
}

export interface ChannelOptions {
  credentials?: ClientCredentials;
  /** A program that runs for long passes this, so that the channel follows changes to the credentials' files. */
  files?: CredentialFiles;
  /** These headers are sent with every call. */
  headers?: Readonly<Record<string, string>>;
  /** These grpc-js options override Kiln's defaults. */
  transport?: grpc.ChannelOptions;
}

const MAX_MESSAGE_SIZE = 64 * MiB;

/** Kiln encodes and decodes messages itself, so that a malformed one causes Kiln's error rather than grpc-js's. */
const passBytes = (bytes: Buffer): Buffer => bytes;

/** One connection to a gRPC server. Its calls are typed, throw `KilnError` when they fail, and are never retried. */
export class Channel implements Disposable {
  readonly #client: RenewableClient;
  readonly #reloads: Disposable | undefined;
  readonly #headers: Readonly<Record<string, string>>;
  readonly #getToken: () => string | undefined;
  readonly #fetchToken: ClientCredentials['fetchToken'];

  /** An address without a scheme uses TLS if any certificate is given. The connection is made at the first call. */
  constructor(address: string, { credentials = {}, files, headers = {}, transport }: ChannelOptions = {}) {
    const { target, secure = hasTls(credentials) } = parseServerAddress(address);
    if (!secure && hasTls(credentials)) {
      throw invalidArgument('address', `certificates were given, but ${quote(address)} is not TLS; use grpcs://`);
    }
    this.#headers = headers;
    this.#getToken = createTokenSource(credentials, files);
    this.#fetchToken = credentials.fetchToken;
    const options = {
      ...createTransportOptions(MAX_MESSAGE_SIZE),
      // Without this option, grpc-js would share one connection among all channels to the same server.
      'grpc.use_local_subchannel_pool': 1,
      // Callers do their own retrying. To be able to retry, grpc-js would keep a copy of every message.
      'grpc.enable_retries': 0,
      // A short backoff finds a restarted server quickly. The default one grows to minutes.
      'grpc.initial_reconnect_backoff_ms': 100,
      'grpc.max_reconnect_backoff_ms': 2 * SECOND,
      // Connections to loopback bypass any proxy that the environment sets.
      ...(/^(localhost|127\.[\d.]+|\[::1\]):\d+$/.test(target) && { 'grpc.enable_http_proxy': 0 }),
      ...transport,
    };
    const watched = secure ? files?.watchClientTls(credentials) : undefined;
    const createCredentials = (): grpc.ChannelCredentials =>
      secure ? createTlsCredentials(watched?.current ?? readClientTls(credentials)) : grpc.credentials.createInsecure();
    this.#client = new RenewableClient(() => new grpc.Client(target, createCredentials(), options));
    this.#reloads = watched?.onChange(() => this.#client.renew());
  }

  async unary<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodUnary<Input, Output>,
    request: MessageInitShape<Input>,
    options: CallOptions = {},
  ): Promise<MessageShape<Output>> {
    const token = this.#fetchToken ? await this.#fetchToken() : this.#getToken();
    options.signal?.throwIfAborted();
    const [reply, callback] = createPendingReply(options);
    const bytes = encodeMessage(method.input, request);
    const path = methodPath(method);
    attachCallOptions(
      this.#client.start((client) =>
        client.makeUnaryRequest(
          path,
          passBytes,
          passBytes,
          bytes,
          ...this.#buildCallArguments(options, token),
          callback,
        ),
      ),
      options,
    );
    return fromBinary(method.output, await reply);
  }

  /** Yields the server's responses. Leaving the loop early cancels the call. */
  async *serverStream<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodServerStreaming<Input, Output>,
    request: MessageInitShape<Input>,
    options: CallOptions = {},
  ): AsyncGenerator<MessageShape<Output>> {
    const token = this.#fetchToken ? await this.#fetchToken() : this.#getToken();
    options.signal?.throwIfAborted();
    const bytes = encodeMessage(method.input, request);
    const call = this.#client.start((client) =>
      client.makeServerStreamRequest(
        methodPath(method),
        passBytes,
        passBytes,
        bytes,
        ...this.#buildCallArguments(options, token),
      ),
    );
    attachCallOptions(call, options);
    // The iterator below reports errors. This listener absorbs any that come later, such as the cancellation.
    call.on('error', () => {});
    using stalls = createStallTimer(options, (error) => call.destroy(error));
    const replies = call[Symbol.asyncIterator]();
    try {
      for (let next = await stalls.guard(replies.next()); !next.done; next = await stalls.guard(replies.next())) {
        yield fromBinary(method.output, next.value);
      }
    } catch (error) {
      throw toCallError(error, options);
    } finally {
      call.cancel();
    }
  }

  /** Sends `requests` until they end or the server responds. If `requests` throws, the call is cancelled. */
  async clientStream<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodClientStreaming<Input, Output>,
    requests: AsyncIterable<MessageInitShape<Input>> | Iterable<MessageInitShape<Input>>,
    options: CallOptions = {},
  ): Promise<MessageShape<Output>> {
    const token = this.#fetchToken ? await this.#fetchToken() : this.#getToken();
    options.signal?.throwIfAborted();
    const [reply, callback] = createPendingReply(options);
    const call = this.#client.start((client) =>
      client.makeClientStreamRequest(
        methodPath(method),
        passBytes,
        passBytes,
        ...this.#buildCallArguments(options, token),
        callback,
      ),
    );
    attachCallOptions(call, options);
    const answered = new AbortController();
    // Passing a reason keeps `abort` from creating an exception, with its stack trace, that nobody reads.
    const stop = (): void => answered.abort(null);
    reply.then(stop, stop);
    using stalls = createStallTimer(options, (error) => {
      callback(error);
      call.cancel();
    });
    const sendAll = async (): Promise<Buffer> => {
      for await (const request of requests) {
        await stalls.guard(writeAndWait(call, encodeMessage(method.input, request), answered.signal));
        if (answered.signal.aborted) break;
      }
      call.end();
      return stalls.guard(reply);
    };
    try {
      return fromBinary(method.output, await Promise.race([reply, sendAll()]));
    } finally {
      if (!answered.signal.aborted) call.cancel();
    }
  }

  [Symbol.dispose](): void {
    this.#reloads?.[Symbol.dispose]();
    this.#client[Symbol.dispose]();
  }

  #buildCallArguments(
    { headers, timeoutMs }: CallOptions,
    token: string | undefined,
  ): [grpc.Metadata, grpc.CallOptions] {
    const metadata = new grpc.Metadata();
    if (token) metadata.set('authorization', `Bearer ${token}`);
    for (const [name, value] of Object.entries<string | Uint8Array>({ ...this.#headers, ...headers })) {
      metadata.set(name, typeof value === 'string' ? value : asBuffer(value));
    }
    return [metadata, timeoutMs === undefined ? {} : { deadline: Date.now() + timeoutMs }];
  }
}

/** Cancels the call when `signal` aborts, and passes the call's trailers to `onTrailers`. */
function attachCallOptions(call: grpc.ClientUnaryCall, { signal, onTrailers }: CallOptions): void {
  if (!signal && !onTrailers) return;
  const cancel = (): void => call.cancel();
  signal?.addEventListener('abort', cancel);
  call.once('status', ({ metadata }: grpc.StatusObject) => {
    signal?.removeEventListener('abort', cancel);
    onTrailers?.(metadata);
  });
}

function createStallTimer(
  { stallMs = Number.POSITIVE_INFINITY }: CallOptions,
  onStall: (error: KilnError) => void,
): StallTimer {
  return new StallTimer(systemClock, stallMs, () =>
    onStall(new KilnError(Code.DEADLINE_EXCEEDED, `the server was silent for ${formatDuration(stallMs)}`)),
  );
}

type ReplyCallback = (error: Error | null, bytes?: Buffer) => void;

/** Returns a promise for a call's single response, and the grpc-js callback that settles it. */
function createPendingReply(options: CallOptions): [Promise<Buffer>, ReplyCallback] {
  let callback: ReplyCallback = () => {};
  const reply = new Promise<Buffer>((resolve, reject) => {
    callback = (error, bytes) => (bytes && !error ? resolve(bytes) : reject(toCallError(error, options)));
  });
  return [reply, callback];
}

function toCallError(error: unknown, { signal }: CallOptions): KilnError {
  if (signal?.aborted) return KilnError.from(signal.reason);
  // An error from grpc-js is recognized by its `metadata`, which holds the trailers.
  return error instanceof Error && 'metadata' in error
    ? fromGrpcStatus(error as grpc.ServiceError)
    : KilnError.from(error);
}
