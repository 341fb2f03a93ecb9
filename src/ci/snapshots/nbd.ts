import type { Duplex } from 'node:stream';

/*
 * The server's side of the Network Block Device protocol, as little of it as one local client needs: the fixed newstyle
 * handshake, one export, and simple replies. Numbers are big-endian.
 */

const OPTION_MAGIC = Buffer.from('IHAVEOPT');
const OPTION_REPLY_MAGIC = 0x3e889045565a9n;
const REPLY_MAGIC = 0x67446698;
const [FLAG_FIXED_NEWSTYLE, FLAG_HAS_FLAGS, FLAG_SEND_FLUSH] = [1, 1, 4];
const OPTION_GO = 7;
const [REPLY_ACK, REPLY_INFO, REPLY_UNSUPPORTED] = [1, 3, 2 ** 31 + 1];
const [CMD_READ, CMD_WRITE, CMD_DISCONNECT, CMD_FLUSH] = [0, 1, 2, 3];
const [EIO, EINVAL] = [5, 22];

export interface BlockDevice {
  readonly size: number;
  read(offset: number, length: number): Promise<Buffer>;
  write(offset: number, data: Uint8Array): Promise<void>;
  /** Makes every completed write durable. A device that does not outlive this process needs no such method. */
  flush?(): Promise<void>;
}

/** Resolves when the client has left. The kernel bounds the requests that are in progress. */
export async function serveNbd(socket: Duplex, disk: BlockDevice): Promise<void> {
  const readBytes = createExactReader(socket);
  socket.write(Buffer.concat([Buffer.from('NBDMAGIC'), OPTION_MAGIC, Buffer.of(0, FLAG_FIXED_NEWSTYLE)]));
  await readBytes(4);
  for (let option = 0; option !== OPTION_GO; ) {
    const header = await readBytes(16);
    option = header.readUInt32BE(8);
    await readBytes(header.readUInt32BE(12));
    if (option === OPTION_GO) socket.write(encodeOptionReply(option, REPLY_INFO, encodeExportInfo(disk.size)));
    socket.write(encodeOptionReply(option, option === OPTION_GO ? REPLY_ACK : REPLY_UNSUPPORTED));
  }

  for (;;) {
    const header = await readBytes(28);
    const [type, offset, length] = [
      header.readUInt16BE(6),
      Number(header.readBigUInt64BE(16)),
      header.readUInt32BE(24),
    ];
    const reply = (error: number, data?: Buffer): void => {
      const replyHeader = Buffer.concat([Buffer.alloc(8), header.subarray(8, 16)]);
      replyHeader.writeUInt32BE(REPLY_MAGIC);
      replyHeader.writeUInt32BE(error, 4);
      socket.write(data ? Buffer.concat([replyHeader, data]) : replyHeader);
    };
    if (type === CMD_DISCONNECT) return void socket.end();
    const data = type === CMD_WRITE ? await readBytes(length) : undefined;
    if (offset + length > disk.size) reply(EINVAL);
    else if (type === CMD_READ)
      disk.read(offset, length).then(
        (found) => reply(0, found),
        () => reply(EIO),
      );
    else if (data || type === CMD_FLUSH)
      Promise.resolve(data ? disk.write(offset, data) : disk.flush?.()).then(
        () => reply(0),
        () => reply(EIO),
      );
    else reply(EINVAL);
  }
}

function createExactReader(socket: Duplex): (length: number) => Promise<Buffer> {
  const chunks: AsyncIterator<Buffer> = socket[Symbol.asyncIterator]();
  let buffered: Buffer = Buffer.alloc(0);
  return async (length) => {
    const parts = [buffered];
    for (let size = buffered.length; size < length; ) {
      const { done, value } = await chunks.next();
      if (done) throw new Error("the disk's client has gone");
      parts.push(value);
      size += value.length;
    }
    const all = parts.length === 1 ? buffered : Buffer.concat(parts);
    buffered = all.subarray(length);
    return all.subarray(0, length);
  };
}

function encodeOptionReply(option: number, type: number, data: Buffer = Buffer.alloc(0)): Buffer {
  const header = Buffer.alloc(20);
  header.writeBigUInt64BE(OPTION_REPLY_MAGIC);
  header.writeUInt32BE(option, 8);
  header.writeUInt32BE(type, 12);
  header.writeUInt32BE(data.length, 16);
  return Buffer.concat([header, data]);
}

function encodeExportInfo(size: number): Buffer {
  const info = Buffer.alloc(12);
  info.writeBigUInt64BE(BigInt(size), 2);
  info.writeUInt16BE(FLAG_HAS_FLAGS | FLAG_SEND_FLUSH, 10);
  return info;
}
