import type { IncomingMessage, ServerResponse } from 'node:http';
import { tapChunks, writeAndWait } from '../../lib/async/streams.ts';
import { Code, KilnError, TooLargeError } from '../../lib/errors.ts';
import { formatSize } from '../../lib/units.ts';
import type { RequestContext } from '../admission/request-context.ts';
import { sendTextResponse } from './text-response.ts';

/** Makes a browser download the bytes instead of rendering them, so that stored content never runs as this site. */
function createDownloadHeaders(name: string | undefined): Record<string, string> {
  // Every byte of the name is percent-encoded, so that no character of it can break the header.
  const escaped = name && Buffer.from(name.slice(0, 200)).toString('hex').replace(/../g, '%$&');
  const disposition = escaped ? `attachment; filename*=UTF-8''${escaped}` : 'attachment';
  return { 'content-type': 'application/octet-stream', 'content-disposition': disposition };
}

interface ExchangeOptions extends Pick<HttpExchange, 'context' | 'pathParam'> {
  /** How long a client may keep sending its request body after the response was sent. */
  readonly lingerMs: number;
}

/** One HTTP request and the means to respond to it. It counts the bytes that it transfers in `context`. */
export class HttpExchange {
  readonly context: RequestContext;
  /** The part of the path that the route's `*` or `:id` matched. */
  readonly pathParam: string;
  /** Aborts when the client disconnects, or the response is complete. */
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
    // A pipelined response that is queued behind another gets no event when its connection closes, so the socket is
    // watched too. Each pipelined request adds a listener, so Node's warning about too many is turned off.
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

  /** Adds a value to a header that may have several, such as Set-Cookie. */
  appendHeader(name: string, value: string): void {
    this.#response.appendHeader(name, value);
  }

  /** The scheme and the host that the request was sent to. A proxy's own TLS does not show here. */
  get ownOrigin(): string {
    return `${'encrypted' in this.#request.socket ? 'https' : 'http'}://${this.header('host')}`;
  }

  /** The declared size of the request body, or undefined if it uses chunked encoding. */
  get bodySize(): number | undefined {
    const { 'content-length': length = '0', 'transfer-encoding': encoding } = this.#request.headers;
    return encoding ? undefined : Number(length);
  }

  /** Streams the request body. Throws CANCELLED if the client disconnects. */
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

  /**
   * Reads the whole body into memory. `reserve` is called before each chunk is kept, and may throw to reject it. By
   * default it charges the chunk against the server's memory limit.
   */
  async readBody(maxSize: number, reserve = (bytes: number): void => this.context.reserve(bytes)): Promise<Buffer> {
    const chunks: Uint8Array[] = [];
    let size = 0;
    for await (const chunk of this.body()) {
      size += chunk.length;
      if (size > maxSize) {
        throw new TooLargeError(`the body is larger than ${formatSize(maxSize)}; this limit is fixed`);
      }
      reserve(chunk.length);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }

  /** Closes the connection without a response. */
  destroyConnection(): void {
    this.#request.socket.destroy();
  }

  /** Sends an empty 200. It first drains the body, because clients do not expect success before they have sent it. */
  async sendEmptyOk(): Promise<void> {
    for await (const _ of this.body());
    this.#response.writeHead(200, { 'content-length': 0 }).end();
  }

  sendText(status: number, text: string | Uint8Array, type?: string): void {
    this.context.bytesOut += sendTextResponse(this.#response, { status, text, type }, this.#lingerMs);
  }

  /**
   * Sends `size` bytes as a download with the file name `name`. For a HEAD request, `read` is not called. The headers
   * wait for the first chunk, so an early failure still gets its own status. A later failure closes the connection.
   */
  async sendBytes(
    size: number,
    read: () => AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    name?: string,
  ): Promise<void> {
    const writeHead = (): ServerResponse =>
      this.#response.writeHead(200, { ...createDownloadHeaders(name), 'content-length': size });
    if (this.#request.method === 'HEAD') {
      writeHead().end();
      return;
    }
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

const CLIENT_DISCONNECTED = new KilnError(Code.CANCELLED, 'the client disconnected');
