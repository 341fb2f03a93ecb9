import { closeSync, openSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { KiB } from './units.ts';

const READ_CHUNK = 256 * KiB;

export function openDescriptor(path: string, flags: number | string): { fd: number } & Disposable {
  const fd = openSync(path, flags);
  return { fd, [Symbol.dispose]: () => closeSync(fd) };
}

/** Writes all of `data` at the file's position. One `write` may stop short, as it does on a disk that is filling. */
export async function writeFully(file: FileHandle, data: Uint8Array): Promise<void> {
  for (let at = 0; at < data.length; ) at += (await file.write(data, at)).bytesWritten;
}

/** Up to `length` bytes from `position`; fewer only at the end of the file. */
export async function readAt(file: FileHandle, position: number, length: number): Promise<Buffer> {
  const buffer = Buffer.allocUnsafe(length);
  let filled = 0;
  while (filled < length) {
    const { bytesRead } = await file.read(buffer, filled, length - filled, position + filled);
    if (bytesRead === 0) break;
    filled += bytesRead;
  }
  return buffer.subarray(0, filled);
}

/** The first `size` bytes of a file. */
export async function* readFileChunks(
  path: string,
  size: number,
  flags: number | string = 'r',
): AsyncGenerator<Buffer> {
  await using file = await open(path, flags);
  for (let at = 0; at < size; at += READ_CHUNK) yield await readAt(file, at, Math.min(READ_CHUNK, size - at));
}

/** Makes the names in a folder durable; syncing a new file does not do that for its name. */
export async function syncFolder(path: string): Promise<void> {
  await using folder = await open(path, 'r');
  await folder.sync();
}
