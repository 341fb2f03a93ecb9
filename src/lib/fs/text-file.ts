import { readSync } from 'node:fs';
import { Code, errorMessage, hasErrno, KilnError } from '../errors.ts';
import { formatSize, MiB } from '../units.ts';
import { openDescriptor } from './files.ts';

export const MAX_TEXT_FILE_SIZE = MiB;

/** Reads a config file, or a file that a config names. Accepts UTF-8 and UTF-16, and converts line endings to `\n`. */
export function readTextFile(path: string): string {
  try {
    using file = openDescriptor(path, 'r');
    // The extra byte reveals a file that is over the limit.
    const buffer = Buffer.allocUnsafe(MAX_TEXT_FILE_SIZE + 1);
    let length = 0;
    while (length < buffer.length) {
      const bytesRead = readSync(file.fd, buffer, length, buffer.length - length, null);
      if (bytesRead === 0) break;
      length += bytesRead;
    }
    return decodeTextFile(buffer.subarray(0, length));
  } catch (error) {
    const reason = hasErrno(error, 'ENOENT') ? 'there is no such file' : errorMessage(error);
    throw new KilnError(Code.INVALID_ARGUMENT, `cannot read ${path}: ${reason}`);
  }
}

/** Decodes a text file's bytes as `readTextFile` does. Throws if they are too many, or are not text. */
export function decodeTextFile(bytes: Buffer): string {
  if (bytes.length > MAX_TEXT_FILE_SIZE) {
    throw new Error(`it is larger than ${formatSize(MAX_TEXT_FILE_SIZE)}, which is a fixed limit`);
  }
  const encoding = detectEncoding(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, '\n');
  } catch {
    throw new Error('it is not UTF-8 or UTF-16 text; save it as UTF-8');
  }
}

/** A YAML file starts with an ASCII character, so even without a byte-order mark, a zero byte there means UTF-16. */
function detectEncoding(bytes: Buffer): string {
  const firstTwoBytes = bytes.toString('hex', 0, 2);
  if (/^(fffe|..00)$/.test(firstTwoBytes)) return 'utf-16le';
  if (/^(feff|00..)$/.test(firstTwoBytes)) return 'utf-16be';
  return 'utf-8';
}
