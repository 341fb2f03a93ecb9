/* Copies input files, and gives them the times and modes that an action sees. */

import { chmodSync, constants, copyFileSync, lutimesSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import type { Timestamp } from '@bufbuild/protobuf/wkt';
import type { InputFile } from '../../../cache/trees/listing.ts';
import { KiB } from '../../../lib/units.ts';
import type { NodeProperties } from '../../../protocol/proto/reapi.ts';

export type FileTime = Pick<Timestamp, 'seconds' | 'nanos'>;

/**
 * The mtime of every input that has no `mtime` property: 2010-01-01 00:00:00 UTC, the date that Bazel puts in archives.
 * It is in the past, so make takes anything that an action writes to be newer. It is an even second after 1980 in every
 * time zone, as zip requires, and it is not 0, which some tools take to mean a missing file.
 */
export const INPUT_TIME: FileTime = { seconds: 1_262_304_000n, nanos: 0 };

/** The mode bits that a client may set. Leaving out setuid and setgid means that no such file is ever created. */
export const PERMISSION_BITS = 0o1777;

const COPY_FLAGS = constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE;
/** Files up to this size are copied synchronously, which is faster than a round trip to the thread pool. */
const MAX_SYNC_COPY_SIZE = 256 * KiB;

/** Copies a file of `size` bytes to a path that does not exist. The two share their blocks on Btrfs and XFS. */
export async function cloneFile(source: string, path: string, size: number): Promise<void> {
  if (size <= MAX_SYNC_COPY_SIZE) copyFileSync(source, path, COPY_FLAGS);
  else await copyFile(source, path, COPY_FLAGS);
}

export function hasMtimeOrMode({ properties }: InputFile): boolean {
  return properties !== undefined && (properties.mtime !== undefined || properties.unixMode !== undefined);
}

/** Returns an input's mode. A file is read-only, unless it has an mtime or mode of its own or is also an output. */
export function getFileMode(file: InputFile, isOutput: boolean): number {
  const usual = (file.executable ? 0o555 : 0o444) | (isOutput || hasMtimeOrMode(file) ? 0o200 : 0);
  return (file.properties?.unixMode ?? usual) & PERMISSION_BITS;
}

export function getDirectoryMode(properties: NodeProperties | undefined): number {
  return (properties?.unixMode ?? 0o755) & PERMISSION_BITS;
}

export function setModeAndTime(path: string, mode: number, time?: FileTime): void {
  chmodSync(path, mode);
  setTime(path, time);
}

/** Sets a path's mtime and atime. It does not follow a symlink. */
export function setTime(path: string, time = INPUT_TIME): void {
  // The time is passed as a string, because Node treats a negative number as "now".
  const seconds = String(toFloatingSeconds(time));
  lutimesSync(path, seconds, seconds);
}

/**
 * Converts a time to the floating-point seconds that Node takes, which can hold microseconds but not nanoseconds. The
 * result is rounded up, so that the file's time is still in the right microsecond after Node has truncated it.
 */
function toFloatingSeconds({ seconds, nanos }: FileTime): number {
  const wholeSeconds = Number(seconds);
  const wantedNanos = nanos - (nanos % 1000);
  const time = wholeSeconds + wantedNanos / 1e9;
  const isBelow = (time - wholeSeconds) * 1e9 < wantedNanos;
  return isBelow ? time + Math.abs(time) * Number.EPSILON : time;
}
