import type { Duplex } from 'node:stream';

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
const OPTION_GO = 7;
const REPLY_ACK = 1;
const REPLY_INFO = 3;
const REPLY_UNSUPPORTED = 2 ** 31 + 1;
const CMD_READ = 0;
const CMD_WRITE = 1;
const CMD_DISCONNECT = 2;
const CMD_FLUSH = 3;
const NO_ERROR = 0;
const EIO = 5;
const EINVAL = 22;

/** The storage behind an export. Calls may overlap, and a rejection is reported to the client as EIO. */
export interface BlockDevice {
  readonly size: number;
  read(offset: number, length: number): Promise<Buffer>;
  write(offset: number, data: Uint8Array): Promise<void>;
  /** Makes every completed write durable. A device that does not outlive this process needs no such method. */
  flush?(): Promise<void>;
}

/**
 * Serves `disk` until the client sends a disconnect request. Rejects if the socket closes before that. Requests are
 * handled concurrently, and the kernel bounds how many are in flight.
 */
export async function serveNbd(socket: Duplex, disk: BlockDevice): Promise<void> {
  const readBytes = createExactReader(socket);
  socket.write(Buffer.concat([Buffer.from('NBDMAGIC'), OPTION_MAGIC, Buffer.of(0, FLAG_FIXED_NEWSTYLE)]));
  await readBytes(4); // The client's flags are ignored.
  for (let option = 0; option !== OPTION_GO; ) {
    // An option is its magic (8 bytes), its number (4), the length of its data (4), and the data.
    const header = await readBytes(16);
    option = header.readUInt32BE(8);
    await readBytes(header.readUInt32BE(12));
    if (option === OPTION_GO) socket.write(encodeOptionReply(option, REPLY_INFO, encodeExportInfo(disk.size)));
    socket.write(encodeOptionReply(option, option === OPTION_GO ? REPLY_ACK : REPLY_UNSUPPORTED));
  }

  for (;;) {
    // A request is its magic (4 bytes), flags (2), type (2), cookie (8), offset (8) and length (4).
    const header = await readBytes(28);
    const type = header.readUInt16BE(6);
    const offset = Number(header.readBigUInt64BE(16));
    const length = header.readUInt32BE(24);
    const reply = (error: number, data?: Buffer): void => {
      // A reply is its magic (4 bytes), an error number (4), and the request's cookie (8).
      const replyHeader = Buffer.concat([Buffer.alloc(8), header.subarray(8, 16)]);
      replyHeader.writeUInt32BE(REPLY_MAGIC);
      replyHeader.writeUInt32BE(error, 4);
      socket.write(data ? Buffer.concat([replyHeader, data]) : replyHeader);
    };
    if (type === CMD_DISCONNECT) {
      socket.end();
      return;
    }
    const data = type === CMD_WRITE ? await readBytes(length) : undefined;
    if (offset + length > disk.size) reply(EINVAL);
    else if (type === CMD_READ)
      disk.read(offset, length).then(
        (found) => reply(NO_ERROR, found),
        () => reply(EIO),
      );
    else if (data || type === CMD_FLUSH)
      Promise.resolve(data ? disk.write(offset, data) : disk.flush?.()).then(
        () => reply(NO_ERROR),
        () => reply(EIO),
      );
    else reply(EINVAL);
  }
}

/** Returns a function that reads exactly `length` bytes from the socket, and throws if it ends first. */
function createExactReader(socket: Duplex): (length: number) => Promise<Buffer> {
  const chunks: AsyncIterator<Buffer> = socket[Symbol.asyncIterator]();
  let buffered: Buffer = Buffer.alloc(0);
  return async (length) => {
    const parts = [buffered];
    for (let size = buffered.length; size < length; ) {
      const { done, value } = await chunks.next();
      if (done) throw new Error('the NBD client closed its connection');
      parts.push(value);
      size += value.length;
    }
    const all = parts.length === 1 ? buffered : Buffer.concat(parts);
    buffered = all.subarray(length);
    return all.subarray(0, length);
  };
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
function encodeExportInfo(size: number): Buffer {
  const info = Buffer.alloc(12);
  info.writeBigUInt64BE(BigInt(size), 2);
  info.writeUInt16BE(FLAG_HAS_FLAGS | FLAG_SEND_FLUSH, 10);
  return info;
}
