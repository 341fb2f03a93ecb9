import { readSync } from 'node:fs';
import { Code, hasErrno, KilnError, messageOf } from './errors.ts';
import { openDescriptor } from './files.ts';
import { formatSize, MiB } from './units.ts';

const MAX_SIZE = MiB;

/** A config or a file that one names, as an editor on any system may have saved it. */
export function readTextFile(path: string): string {
  try {
    using file = openDescriptor(path, 'r');
    const buffer = Buffer.allocUnsafe(MAX_SIZE + 1);
    let length = 0;
    for (let got = 1; got > 0 && length < buffer.length; length += got)
      got = readSync(file.fd, buffer, length, buffer.length - length, null);
    if (length > MAX_SIZE) throw new Error(`it is larger than ${formatSize(MAX_SIZE)}`);
    return decode(buffer.subarray(0, length)).replace(/\r\n?/g, '\n');
  } catch (error) {
    const why = hasErrno(error, 'ENOENT') ? 'there is no such file' : messageOf(error);
    throw new KilnError(Code.INVALID_ARGUMENT, `cannot read ${path}: ${why}`);
  }
}

/** YAML starts with ASCII, so without a byte-order mark a zero byte gives UTF-16 away. */
function decode(bytes: Buffer): string {
  const start = bytes.toString('hex', 0, 2);
  const encoding = /^(fffe|..00)$/.test(start) ? 'utf-16le' : /^(feff|00..)$/.test(start) ? 'utf-16be' : 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error('it is not UTF-8 or UTF-16 text; save it as UTF-8');
  }
}
