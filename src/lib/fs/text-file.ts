import { readSync } from 'node:fs';
import { Code, errorMessage, hasErrno, KilnError } from '../errors.ts';
import { formatSize, MiB } from '../units.ts';
import { openDescriptor } from './files.ts';

export const MAX_TEXT_FILE_SIZE = MiB;

/** A config or a file that one names, as an editor on any system may have saved it. */
export function readTextFile(path: string): string {
  try {
    using file = openDescriptor(path, 'r');
    const buffer = Buffer.allocUnsafe(MAX_TEXT_FILE_SIZE + 1);
    let length = 0;
    for (let got = 1; got > 0 && length < buffer.length; length += got)
      got = readSync(file.fd, buffer, length, buffer.length - length, null);
    return decodeTextFile(buffer.subarray(0, length));
  } catch (error) {
    const why = hasErrno(error, 'ENOENT') ? 'there is no such file' : errorMessage(error);
    throw new KilnError(Code.INVALID_ARGUMENT, `cannot read ${path}: ${why}`);
  }
}

/** YAML starts with ASCII, so without a byte-order mark a zero byte gives UTF-16 away. */
export function decodeTextFile(bytes: Buffer): string {
  if (bytes.length > MAX_TEXT_FILE_SIZE) throw new Error(`it is larger than ${formatSize(MAX_TEXT_FILE_SIZE)}`);
  const start = bytes.toString('hex', 0, 2);
  const encoding = /^(fffe|..00)$/.test(start) ? 'utf-16le' : /^(feff|00..)$/.test(start) ? 'utf-16be' : 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, '\n');
  } catch {
    throw new Error('it is not UTF-8 or UTF-16 text; save it as UTF-8');
  }
}
