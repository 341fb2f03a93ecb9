import type { Duplex } from 'node:stream';
import { createExactReader } from '../../lib/async/exact-reader.ts';
import { MiB } from '../../lib/units.ts';

/*
 * A minimal Network Block Device server for one local client. It supports the fixed newstyle handshake, one export, and
 * simple replies. All numbers are big-endian.
 */

const OPTION_MAGIC = Buffer.from('IHAVEOPT');
const OPTION_REPLY_MAGIC = 0x3e889045565a9n;
const REPLY_MAGIC = 0x67446698;
const FLAG_FIXED_NEWSTYLE = 1;
const FLAG_HAS_FLAGS = 1;
const FLAG_SEND_FLUSH = 4;
const FLAG_SEND_TRIM = 32;
const OPTION_GO = 7;
const REPLY_ACK = 1;
const REPLY_INFO = 3;
const REPLY_UNSUPPORTED = 2 ** 31 + 1;
const CMD_READ = 0;
const CMD_WRITE = 1;
const CMD_DISCONNECT = 2;
const CMD_FLUSH = 3;
const CMD_TRIM = 4;
const NO_ERROR = 0;
const EIO = 5;
const EINVAL = 22;
/** The protocol lets a client assume that a server takes reads and writes of this size. */
const MAX_PAYLOAD_SIZE = 32 * MiB;
const MAX_REQUESTS_IN_FLIGHT = 32;
/** No further request is read while those in flight hold this many bytes. */
const MAX_BYTES_IN_FLIGHT = MAX_PAYLOAD_SIZE;

/** The storage behind an export. Calls may overlap, and a rejection is reported to the client as EIO. */
export interface BlockDevice {
  readonly size: number;
  read(offset: number, length: number): Promise<Buffer>;
  write(offset: number, data: Uint8Array): Promise<void>;
  /** Makes every completed write durable. A device that does not outlive this process needs no such method. */
  flush?(): Promise<void>;
  /** Takes note that the client no longer needs a range's contents. */
  discard?(offset: number, length: number): Promise<void>;
}

/**
 * Serves `disk` until the client sends a disconnect request. Rejects if the socket closes before that. Requests are
 * handled concurrently, up to a limit that counts a request until its reply is sent.
 */
export async function serveNbd(socket: Duplex, disk: BlockDevice): Promise<void> {
  const readBytes = createExactReader(socket, 'the NBD client');
  const readPayload = (length: number): Promise<Buffer> => {
    if (length > MAX_PAYLOAD_SIZE) throw new Error('the NBD client sent a request that is too large');
    return readBytes(length);
  };
  socket.write(Buffer.concat([Buffer.from('NBDMAGIC'), OPTION_MAGIC, Buffer.of(0, FLAG_FIXED_NEWSTYLE)]));
  await readBytes(4); // The client's flags are ignored.
  for (let option = 0; option !== OPTION_GO; ) {
    // An option is its magic (8 bytes), its number (4), the length of its data (4), and the data.
    const header = await readBytes(16);
    option = header.readUInt32BE(8);
    await readPayload(header.readUInt32BE(12));
    if (option === OPTION_GO) socket.write(encodeOptionReply(option, REPLY_INFO, encodeExportInfo(disk)));
    socket.write(encodeOptionReply(option, option === OPTION_GO ? REPLY_ACK : REPLY_UNSUPPORTED));
  }

  const inFlight = new Set<Promise<unknown>>();
  let bytesInFlight = 0;
  for (;;) {
    while (inFlight.size >= MAX_REQUESTS_IN_FLIGHT || bytesInFlight >= MAX_BYTES_IN_FLIGHT)
      await Promise.race(inFlight);
    // A request is its magic (4 bytes), flags (2), type (2), cookie (8), offset (8) and length (4).
    const header = await readBytes(28);
    const type = header.readUInt16BE(6);
    const offset = Number(header.readBigUInt64BE(16));
    const length = header.readUInt32BE(24);
    if (type === CMD_DISCONNECT) {
      await Promise.all(inFlight);
      socket.end();
      return;
    }
    const data = type === CMD_WRITE ? await readPayload(length) : undefined;
    const heldBytes = type === CMD_READ || type === CMD_WRITE ? length : 0;
    bytesInFlight += heldBytes;
    const replied: Promise<unknown> = handleRequest(disk, { type, offset, length, data })
      .catch((): Reply => ({ error: EIO }))
      .then((reply) => new Promise((sent) => socket.write(encodeReply(header.subarray(8, 16), reply), sent)))
      .finally(() => {
        inFlight.delete(replied);
        bytesInFlight -= heldBytes;
      });
    inFlight.add(replied);
  }
}

interface Reply {
  readonly error: number;
  readonly data?: Buffer;
}

async function handleRequest(
  disk: BlockDevice,
  { type, offset, length, data }: { type: number; offset: number; length: number; data: Buffer | undefined },
): Promise<Reply> {
  if (offset + length > disk.size) return { error: EINVAL };
  if (type === CMD_READ && length <= MAX_PAYLOAD_SIZE)
    return { error: NO_ERROR, data: await disk.read(offset, length) };
  if (data) await disk.write(offset, data);
  else if (type === CMD_FLUSH) await disk.flush?.();
  else if (type === CMD_TRIM && disk.discard) await disk.discard(offset, length);
  else return { error: EINVAL };
  return { error: NO_ERROR };
}

/** A reply is its magic (4 bytes), an error number (4), the request's cookie (8), and any data. */
function encodeReply(cookie: Buffer, { error, data = Buffer.alloc(0) }: Reply): Buffer {
  const reply = Buffer.concat([Buffer.alloc(8), cookie, data]);
  reply.writeUInt32BE(REPLY_MAGIC);
  reply.writeUInt32BE(error, 4);
  return reply;
}

/**
 * An option reply is its magic (8 bytes), the option's number (4), its type (4), the data's length (4), and the data.
 */
function encodeOptionReply(option: number, type: number, data: Buffer = Buffer.alloc(0)): Buffer {
  const header = Buffer.alloc(20);
  header.writeBigUInt64BE(OPTION_REPLY_MAGIC);
  header.writeUInt32BE(option, 8);
  header.writeUInt32BE(type, 12);
  header.writeUInt32BE(data.length, 16);
  return Buffer.concat([header, data]);
}

/** Encodes NBD_INFO_EXPORT: the type 0 (2 bytes), the size (8) and the transmission flags (2). */
function encodeExportInfo({ size, discard }: BlockDevice): Buffer {
  const info = Buffer.alloc(12);
  info.writeBigUInt64BE(BigInt(size), 2);
  info.writeUInt16BE(FLAG_HAS_FLAGS | FLAG_SEND_FLUSH | (discard ? FLAG_SEND_TRIM : 0), 10);
  return info;
}
