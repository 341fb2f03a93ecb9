import { accessSync, closeSync, constants, openSync, writeSync } from 'node:fs';
import { type FileHandle, lstat, open, rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { delimiter, isAbsolute, join } from 'node:path';
import { hasErrno } from '../errors.ts';
import { KiB } from '../units.ts';

const READ_CHUNK = 256 * KiB;
/**
 * Flags for reading a file that an action may have replaced. Opening fails on a symbolic link, and does not block on a
 * named pipe.
 */
export const READ_NO_FOLLOW = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

/** Opens a file synchronously. Declare the result with `using` to close it. */
export function openDescriptor(path: string | Buffer, flags: number | string): { fd: number } & Disposable {
  const fd = openSync(path, flags);
  return { fd, [Symbol.dispose]: () => closeSync(fd) };
}

/**
 * Writes all of `data` at the file's position. A single `write` can be partial, such as when the disk is nearly full.
 */
export async function writeFully(file: FileHandle, data: Uint8Array): Promise<void> {
  for (let at = 0; at < data.length; ) at += (await file.write(data, at)).bytesWritten;
}

/** Writes all of `pieces` at the file's position, with one `writev` unless that write is partial. */
export async function writePieces(file: FileHandle, pieces: readonly Uint8Array[]): Promise<void> {
  let { bytesWritten: written } = await file.writev(pieces);
  for (const piece of pieces) {
    if (written < piece.length) await writeFully(file, piece.subarray(written));
    written = Math.max(0, written - piece.length);
  }
}

/** Writes all of `data` at `position`, and continues after a partial write. */
export function writeAtSync(fd: number, position: number, data: Uint8Array): void {
  for (let done = 0; done < data.length; ) done += writeSync(fd, data, done, data.length - done, position + done);
}

/** Reads `length` bytes from `position`. The result is shorter only if the file ends first. */
export async function readFileRange(
  file: FileHandle,
  position: number,
  length: number,
  buffer: Buffer = Buffer.allocUnsafe(length),
): Promise<Buffer> {
  let filled = 0;
  while (filled < length) {
    const { bytesRead } = await file.read(buffer, filled, length - filled, position + filled);
    if (bytesRead === 0) break;
    filled += bytesRead;
  }
  return buffer.subarray(0, filled);
}

/** Streams the first `size` bytes of a file. */
export async function* readFileChunks(
  path: string,
  size: number,
  flags: number | string = 'r',
): AsyncGenerator<Buffer> {
  await using file = await open(path, flags);
  for (let at = 0; at < size; at += READ_CHUNK) yield await readFileRange(file, at, Math.min(READ_CHUNK, size - at));
}

/** Makes a directory's entries durable. Syncing a new file makes its contents durable, but not its name. */
export async function syncDirectory(path: string): Promise<void> {
  await using directory = await open(path, 'r');
  await directory.sync();
}

/** Removes a Unix socket that a killed server left behind. A socket that still accepts connections is kept. */
export async function removeStaleSocket(path: string): Promise<void> {
  if (!(await lstat(path).catch(() => undefined))?.isSocket()) return;
  const error = await new Promise((resolve) => {
    const probe = connect(path, () => {
      probe.destroy();
      resolve(undefined);
    }).once('error', resolve);
  });
  if (hasErrno(error, 'ECONNREFUSED')) await rm(path, { force: true });
}

/** Finds a program on this process's PATH, and returns its absolute path. Relative entries of PATH are ignored. */
export function findProgram(name: string, searchPath = process.env.PATH ?? ''): string | undefined {
  const candidates = searchPath.split(delimiter).filter(isAbsolute);
  return candidates.map((directory) => join(directory, name)).find(isExecutable);
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
