import type { Duplex } from 'node:stream';

/*
 * The server's side of the Network Block Device protocol, as little of it as one local client needs: the fixed newstyle
 * handshake, one export, and simple replies. Numbers are big-endian.
 */

const OPTION_MAGIC = Buffer.from('IHAVEOPT');
const OPTION_REPLY_MAGIC = 0x3e889045565a9n;
const REPLY_MAGIC = 0x67446698;
const [FIXED_NEWSTYLE, HAS_FLAGS, SEND_FLUSH] = [1, 1, 4];
const OPTION_GO = 7;
const [REPLY_ACK, REPLY_INFO, REPLY_UNSUPPORTED] = [1, 3, 2 ** 31 + 1];
const [READ, WRITE, DISCONNECT, FLUSH] = [0, 1, 2, 3];
const [EIO, EINVAL] = [5, 22];

export interface BlockDevice {
  readonly size: number;
  read(offset: number, length: number): Promise<Buffer>;
  write(offset: number, data: Uint8Array): Promise<void>;
  /** Makes every completed write durable. A device that does not outlive this process needs no such method. */
  flush?(): Promise<void>;
}

/** Resolves when the client has left. The kernel bounds the requests that are in progress. */
export async function serveDisk(socket: Duplex, disk: BlockDevice): Promise<void> {
  const take = readerOf(socket);
  socket.write(Buffer.concat([Buffer.from('NBDMAGIC'), OPTION_MAGIC, Buffer.of(0, FIXED_NEWSTYLE)]));
  await take(4);
  for (let option = 0; option !== OPTION_GO; ) {
    const header = await take(16);
    option = header.readUInt32BE(8);
    await take(header.readUInt32BE(12));
    if (option === OPTION_GO) socket.write(optionReply(option, REPLY_INFO, exportInfo(disk.size)));
    socket.write(optionReply(option, option === OPTION_GO ? REPLY_ACK : REPLY_UNSUPPORTED));
  }

  for (;;) {
    const header = await take(28);
    const [type, offset, length] = [
      header.readUInt16BE(6),
      Number(header.readBigUInt64BE(16)),
      header.readUInt32BE(24),
    ];
    const reply = (error: number, data?: Buffer): void => {
      const start = Buffer.concat([Buffer.alloc(8), header.subarray(8, 16)]);
      start.writeUInt32BE(REPLY_MAGIC);
      start.writeUInt32BE(error, 4);
      socket.write(data ? Buffer.concat([start, data]) : start);
    };
    if (type === DISCONNECT) return void socket.end();
    const data = type === WRITE ? await take(length) : undefined;
    if (offset + length > disk.size) reply(EINVAL);
    else if (type === READ)
      disk.read(offset, length).then(
        (found) => reply(0, found),
        () => reply(EIO),
      );
    else if (data || type === FLUSH)
      Promise.resolve(data ? disk.write(offset, data) : disk.flush?.()).then(
        () => reply(0),
        () => reply(EIO),
      );
    else reply(EINVAL);
  }
}

function readerOf(socket: Duplex): (length: number) => Promise<Buffer> {
  const chunks: AsyncIterator<Buffer> = socket[Symbol.asyncIterator]();
  let held: Buffer = Buffer.alloc(0);
  return async (length) => {
    const parts = [held];
    for (let size = held.length; size < length; ) {
      const { done, value } = await chunks.next();
      if (done) throw new Error("the disk's client has gone");
      parts.push(value);
      size += value.length;
    }
    const all = parts.length === 1 ? held : Buffer.concat(parts);
    held = all.subarray(length);
    return all.subarray(0, length);
  };
}

function optionReply(option: number, type: number, data: Buffer = Buffer.alloc(0)): Buffer {
  const header = Buffer.alloc(20);
  header.writeBigUInt64BE(OPTION_REPLY_MAGIC);
  header.writeUInt32BE(option, 8);
  header.writeUInt32BE(type, 12);
  header.writeUInt32BE(data.length, 16);
  return Buffer.concat([header, data]);
}

function exportInfo(size: number): Buffer {
  const info = Buffer.alloc(12);
  info.writeBigUInt64BE(BigInt(size), 2);
  info.writeUInt16BE(HAS_FLAGS | SEND_FLUSH, 10);
  return info;
}
