import type { IncomingMessage, ServerResponse } from 'node:http';
import { tapChunks, writeAndWait } from '../../lib/async/streams.ts';
import { Code, KilnError, TooLargeError } from '../../lib/errors.ts';
import { formatSize } from '../../lib/units.ts';
import type { AccessRule, RequestContext } from '../admission/request-context.ts';
import { sendTextResponse } from './text-response.ts';

export interface HttpRoute {
  readonly method: 'GET' | 'HEAD' | 'PUT' | 'POST' | 'DELETE';
  /** It may end in `*`, or have one `:id`. */
  readonly path: string;
  /** A route for which this gives nothing is refused to everyone. `rest` is what either matched. */
  readonly getRule: (pathParam: string) => AccessRule | undefined;
  readonly getInstance?: (pathParam: string) => string;
  /** For a route of the web UI: finds a browser's credential among its cookies. */
  readonly findCookieCredential?: (cookies: string) => string | undefined;
  /** Answers through `exchange`, or throws a `KilnError`. */
  handle(exchange: HttpExchange): Promise<void>;
}

/** Whatever a client stored is a download to a browser, and never a page of this site. */
function createDownloadHeaders(name: string | undefined): Record<string, string> {
  const escaped = name && Buffer.from(name.slice(0, 200)).toString('hex').replace(/../g, '%$&');
  const disposition = escaped ? `attachment; filename*=UTF-8''${escaped}` : 'attachment';
  return { 'content-type': 'application/octet-stream', 'content-disposition': disposition };
}

interface ExchangeOptions extends Pick<HttpExchange, 'context' | 'pathParam'> {
  /** How long a client may go on sending after its answer. */
  readonly lingerMs: number;
}

/** A request that has been let in, and the way to answer it. */
export class HttpExchange {
  readonly context: RequestContext;
  readonly pathParam: string;
  /** Aborts when the client leaves, or the exchange is over. */
  readonly signal: AbortSignal;
  readonly #request: IncomingMessage;
  readonly #response: ServerResponse;
  readonly #lingerMs: number;

  constructor(request: IncomingMessage, response: ServerResponse, { context, pathParam, lingerMs }: ExchangeOptions) {
    const ended = new AbortController();
    const { socket } = request;
    const end = (): void => {
      socket.off('close', end);
      ended.abort(CLIENT_DISCONNECTED);
    };
    response.once('close', end);
    // A response that waits behind another on its connection hears nothing when that closes.
    socket.setMaxListeners(0).once('close', end);
    if (socket.destroyed) end();
    this.context = context;
    this.pathParam = pathParam;
    this.signal = ended.signal;
    this.#request = request;
    this.#response = response;
    this.#lingerMs = lingerMs;
  }

  get query(): URLSearchParams {
    const { url = '' } = this.#request;
    return new URLSearchParams(url.includes('?') ? url.slice(url.indexOf('?')) : '');
  }

  header(name: string): string | undefined {
    return this.#request.headers[name]?.toString();
  }

  setHeader(name: string, value: string): void {
    this.#response.setHeader(name, value);
  }

  /** Undefined for a body that comes in chunks. */
  get bodySize(): number | undefined {
    const { 'content-length': length = '0', 'transfer-encoding': encoding } = this.#request.headers;
    return encoding ? undefined : Number(length);
  }

  async *body(): AsyncGenerator<Uint8Array> {
    try {
      for await (const chunk of this.#request.iterator({ destroyOnReturn: false })) {
        this.context.bytesIn += chunk.length;
        yield chunk;
      }
    } catch {
      throw CLIENT_DISCONNECTED;
    }
  }

  /** `reserve` is told of each part before it is kept, and may throw. */
  async readBody(maxSize: number, reserve = (bytes: number): void => this.context.reserve(bytes)): Promise<Buffer> {
    const chunks: Uint8Array[] = [];
    let size = 0;
    for await (const chunk of this.body()) {
      size += chunk.length;
      if (size > maxSize) throw new TooLargeError(`the body is larger than ${formatSize(maxSize)}`);
      reserve(chunk.length);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }

  /** Ends the connection, with no answer. */
  destroyConnection(): void {
    this.#request.socket.destroy();
  }

  /** It first takes what is left of the body, since clients do not expect success before they have sent it all. */
  async sendEmptyOk(): Promise<void> {
    for await (const _ of this.body());
    this.#response.writeHead(200, { 'content-length': 0 }).end();
  }

  sendText(status: number, text: string, type?: string): void {
    this.context.bytesOut += sendTextResponse(this.#response, { status, text, type }, this.#lingerMs);
  }

  /** For HEAD, `read` is not called. A failure after the first chunk cuts the connection, short of `size`. */
  async sendBytes(
    size: number,
    read: () => AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    name?: string,
  ): Promise<void> {
    const writeHead = (): ServerResponse =>
      this.#response.writeHead(200, { ...createDownloadHeaders(name), 'content-length': size });
    if (this.#request.method === 'HEAD') return void writeHead().end();
    const chunks = tapChunks(read(), ({ length }) => {
      this.context.bytesOut += length;
    });
    const first = await chunks.next();
    try {
      writeHead().write(first.value ?? '');
      for await (const chunk of chunks) {
        await writeAndWait(this.#response, chunk, this.signal);
        this.signal.throwIfAborted();
      }
      this.#response.end();
    } finally {
      await chunks.return(undefined);
    }
  }
}

const CLIENT_DISCONNECTED = new KilnError(Code.CANCELLED, 'the client left');
