import { createSocket, type Socket as UdpSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { constants, createWriteStream, type WriteStream } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import type { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { removeStaleSocket } from '../../lib/fs/files.ts';
import type { HostAndPort } from '../../lib/net/hosts.ts';
import { MiB, SECOND } from '../../lib/units.ts';

export type MonitoringEndpoint =
  | { readonly type: 'stdout' }
  | { readonly type: 'file' | 'socket'; readonly path: string }
  | ({ readonly type: 'udp' } & HostAndPort);

/** A destination for encoded records. It never blocks, and refuses records once its bounded buffer is full. */
export interface MonitoringSink extends AsyncDisposable {
  /** Returns false if the records were dropped, which for a socket means that it has no reader or one missed them. */
  send(records: readonly Buffer[]): boolean;
}

export interface MonitoringSinkOptions {
  /** Whether a datagram may hold several records. */
  readonly packsDatagrams: boolean;
  readonly onError: (error: unknown) => void;
  /**
   * The file and stdout sinks call this with the number of records that `send` accepted, but that then could not be
   * written. The socket and UDP sinks do not count such losses.
   */
  readonly onLost: (count: number) => void;
}

/** A sink drops records once this many bytes are waiting to be written. */
const MAX_BUFFERED_BYTES = 4 * MiB;
const MAX_READERS = 16;
/** A datagram of this size fits in one Ethernet frame, even with IPv6 headers. */
const DATAGRAM_LIMITS = { maxCount: Number.POSITIVE_INFINITY, maxBytes: 1432, getSize: ({ length }: Buffer) => length };
const RESOLVE_INTERVAL_MS = 10 * SECOND;
const CLOSE_TIMEOUT_MS = SECOND;

export async function openMonitoringSink(
  endpoint: MonitoringEndpoint,
  options: MonitoringSinkOptions,
): Promise<MonitoringSink> {
  if (endpoint.type === 'udp') return openUdpSink(endpoint, options);
  if (endpoint.type === 'stdout') {
    return {
      send: (records) => tryWrite(process.stdout, records, options.onLost),
      [Symbol.asyncDispose]: async () => {},
    };
  }
  return endpoint.type === 'file' ? openFileSink(endpoint.path, options) : openSocketSink(endpoint.path, options);
}

function tryWrite(stream: Writable, records: readonly Buffer[], onLost?: MonitoringSinkOptions['onLost']): boolean {
  if (stream.writableLength >= MAX_BUFFERED_BYTES || stream.destroyed) return false;
  stream.write(Buffer.concat(records), (error) => error && onLost?.(records.length));
  return true;
}

async function closeStream(stream: Writable): Promise<void> {
  await settlesWithin(systemClock, CLOSE_TIMEOUT_MS, finished(stream.end(), { readable: false }));
  stream.destroy();
}

/** Appends to a file. After a write error, the next `send` opens the file again. */
function openFileSink(path: string, { onError, onLost }: MonitoringSinkOptions): MonitoringSink {
  // Without O_NONBLOCK, a FIFO with no reader would block one of the few libuv threads that do all file I/O.
  const flags = constants.O_WRONLY | constants.O_CREAT | constants.O_APPEND | constants.O_NONBLOCK;
  // Node accepts numeric flags here, although its type definitions do not.
  const open = (): WriteStream => createWriteStream(path, { flags: flags as unknown as string }).on('error', onError);
  let file = open();
  return {
    send(records) {
      if (file.destroyed) file = open();
      return tryWrite(file, records, onLost);
    },
    [Symbol.asyncDispose]: () => closeStream(file),
  };
}

/** Listens on a Unix socket, as BuildGrid does. Each reader gets the records that are sent while it is connected. */
async function openSocketSink(path: string, { onError }: MonitoringSinkOptions): Promise<MonitoringSink> {
  const readers = new Set<Socket>();
  // A reader may close its own side and still get records. `resume` discards whatever it sends.
  const server = createServer({ allowHalfOpen: true }, (reader) => {
    readers.add(reader.resume());
    reader.on('error', () => {}).on('close', () => readers.delete(reader));
  });
  server.maxConnections = MAX_READERS;
  await removeStaleSocket(path);
  await new Promise<void>((resolve, reject) => server.once('error', reject).listen(path, resolve));
  server.on('error', onError);
  return {
    // With no reader the records count as not sent. `map` comes before `every` so that each reader gets its write.
    send: (records) => readers.size > 0 && [...readers].map((reader) => tryWrite(reader, records)).every(Boolean),
    async [Symbol.asyncDispose]() {
      server.close();
      await Promise.all([...readers].map(closeStream));
    },
  };
}

/**
 * Sends datagrams to a host whose name is resolved again every `RESOLVE_INTERVAL_MS`. Only one lookup runs at a time,
 * since a slow one blocks a libuv thread.
 */
async function openUdpSink(
  { host, port }: HostAndPort,
  { packsDatagrams, onError }: MonitoringSinkOptions,
): Promise<MonitoringSink> {
  const sockets = new Map<number, UdpSocket>(
    [4, 6].map((family) => [family, createSocket(family === 4 ? 'udp4' : 'udp6').on('error', onError)]),
  );
  const pendingSends = new Set<Promise<unknown>>();
  let target: { address: string; family: number } | undefined;
  let nextResolveAt = 0;
  const resolveHost = async (): Promise<void> => {
    // No other lookup starts until this one ends.
    nextResolveAt = Number.POSITIVE_INFINITY;
    // Prefer IPv4, because BuildGrid sends over IPv4 and so its users' daemons listen there.
    const found = (await lookup(host, { all: true }).catch(onError)) ?? [];
    target = found.find(({ family }) => family === 4) ?? found[0] ?? target;
    nextResolveAt = performance.now() + RESOLVE_INTERVAL_MS;
  };
  // Start-up waits at most a second for the first lookup, which then continues in the background.
  await settlesWithin(systemClock, SECOND, resolveHost());
  return {
    send(records) {
      if (performance.now() >= nextResolveAt) void resolveHost();
      // There is no target, and so no socket, until a lookup has succeeded.
      const socket = target && sockets.get(target.family);
      const address = target?.address;
      if (!socket || pendingSends.size * DATAGRAM_LIMITS.maxBytes >= MAX_BUFFERED_BYTES) return false;
      for (const batch of splitIntoBatches(records, packsDatagrams ? DATAGRAM_LIMITS : { maxCount: 1 })) {
        const sent = new Promise((resolve) => socket.send(Buffer.concat(batch), port, address, resolve));
        pendingSends.add(sent);
        void sent.then((error) => {
          pendingSends.delete(sent);
          if (error) onError(error);
        });
      }
      return true;
    },
    async [Symbol.asyncDispose]() {
      await settlesWithin(systemClock, CLOSE_TIMEOUT_MS, Promise.all(pendingSends));
      for (const socket of sockets.values()) socket.close();
    },
  };
}
