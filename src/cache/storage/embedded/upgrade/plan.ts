import { appendFile, mkdir, open, readdir, rename, rm, statfs } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { Code, KilnError } from '../../../../lib/errors.ts';
import { readFileRange, syncDirectory } from '../../../../lib/fs/files.ts';
import { formatSize, MiB } from '../../../../lib/units.ts';
import { fileValueLength } from '../file-value.ts';
import { RECORD_HEADER_LENGTH } from '../log/record.ts';
import type { Format1Value } from './format-1.ts';

/*
 * The store's format 1 kept its index and small values in an LMDB file. To need little free space, the upgrade to
 * format 2 moves values from the end of that file into the log, and truncates the file as it goes. That destroys the
 * LMDB tables, so the upgrade first writes a plan that records where every value is.
 *
 * The plan divides the LMDB file into byte ranges, called bands, and assigns each value to the band that holds its last
 * byte. Each band has a file, named by the band's start offset, that holds length-prefixed groups of values.
 */

/* Bands are a trade-off: each must fit in the disk's free space, but each also costs a few syncs. */
const BAND_SIZE = 16 * MiB;
const MIN_BANDS = 64;
const MAX_BANDS = 1024;
const VALUES_PER_GROUP = 250;
const PREFIX_LENGTH = 4;
/** Allows for segments being rounded up to whole blocks, and for directories growing as files get longer names. */
const SPARE_BYTES = 2 * MiB;

export interface UpgradeBand {
  readonly path: string;
  /** Once this band and all later ones have been moved, the LMDB file can be truncated to this length. */
  readonly start: number;
}

/** A `Format1Value` as the plan stores it. `extents` has the offset and the length of each piece in turn. */
type PackedValue = [key: string, id: string, size: number, isFile: boolean, accessTime: number, ...extents: number[]];

/**
 * Writes the plan atomically. `indexSize` is the length of the LMDB file. Throws RESOURCE_EXHAUSTED, and leaves no
 * plan, if the disk lacks the space to carry it out.
 */
export async function writeUpgradePlan(
  directory: string,
  indexSize: number,
  values: Iterable<Format1Value>,
): Promise<void> {
  const tempDir = `${directory}.new`;
  const bandSize = Math.ceil(Math.max(indexSize / MAX_BANDS, Math.min(indexSize / MIN_BANDS, BAND_SIZE)));
  // Both maps are keyed by a band's start. `logBytes` is how much the band's values will add to the log.
  const logBytes = new Map<number, number>();
  const groups = new Map<number, PackedValue[]>();
  await rm(tempDir, { recursive: true, force: true });
  try {
    await mkdir(tempDir);
    for (const value of values) {
      const lastByte = value.pieces.reduce((last, { offset, length }) => Math.max(last, offset + length - 1), 0);
      const start = lastByte - (lastByte % bandSize);
      const group = groups.get(start) ?? [];
      groups.set(start, group);
      logBytes.set(start, (logBytes.get(start) ?? 0) + recordSize(value));
      if (group.push(pack(value)) === VALUES_PER_GROUP) await appendGroup(tempDir, start, group.splice(0));
    }
    for (const [start, group] of groups) await appendGroup(tempDir, start, group, { flush: true });
    await assertFreeSpace(tempDir, indexSize, logBytes);
    await syncDirectory(tempDir);
    await rename(tempDir, directory);
  } catch (error) {
    await rm(tempDir, { recursive: true, force: true });
    throw error;
  }
  await syncDirectory(dirname(directory));
}

/** Returns the bands that have not been moved yet, starting from the end of the LMDB file. */
export async function listBands(directory: string): Promise<UpgradeBand[]> {
  const bands = (await readdir(directory)).map((name) => ({ path: join(directory, name), start: Number(name) }));
  return bands.filter(({ start }) => Number.isInteger(start)).sort((a, b) => b.start - a.start);
}

export async function* readBand({ path }: UpgradeBand): AsyncGenerator<Format1Value[]> {
  await using file = await open(path, 'r');
  for (let at = 0; ; ) {
    const prefix = await readFileRange(file, at, PREFIX_LENGTH);
    if (prefix.length < PREFIX_LENGTH) return;
    const group = await readFileRange(file, at + PREFIX_LENGTH, prefix.readUInt32LE(0));
    yield (deserialize(group) as PackedValue[]).map(unpack);
    at += PREFIX_LENGTH + group.length;
  }
}

export async function removeBand({ path }: UpgradeBand): Promise<void> {
  await rm(path);
  await syncDirectory(dirname(path));
}

function recordSize({ key, size, isFile }: Format1Value): number {
  return RECORD_HEADER_LENGTH + key.length + (isFile ? fileValueLength(size) : size);
}

/** Simulates the upgrade to find its peak need, which is where the log's growth is furthest ahead of the truncation. */
async function assertFreeSpace(path: string, indexSize: number, logBytes: ReadonlyMap<number, number>): Promise<void> {
  let needed = 0;
  let written = 0;
  let freed = 0;
  for (const [start, bytes] of [...logBytes].sort(([a], [b]) => b - a)) {
    written += bytes;
    needed = Math.max(needed, written - freed + SPARE_BYTES);
    freed = indexSize - start;
  }
  const { blocks, bavail, bsize } = await statfs(path);
  // A file system that reports no size, as some network file systems do, is assumed to have enough space.
  if (blocks === 0 || needed <= bavail * bsize) return;
  throw new KilnError(Code.RESOURCE_EXHAUSTED, `it needs ${formatSize(needed - bavail * bsize)} more free space`);
}

function appendGroup(directory: string, start: number, group: PackedValue[], { flush = false } = {}): Promise<void> {
  const bytes = serialize(group);
  const prefix = Buffer.alloc(PREFIX_LENGTH);
  prefix.writeUInt32LE(bytes.length);
  return appendFile(join(directory, String(start)), Buffer.concat([prefix, bytes]), { flush });
}

function pack({ key, id, size, isFile, accessTime, pieces }: Format1Value): PackedValue {
  return [
    key.toString('latin1'),
    id,
    size,
    isFile,
    accessTime,
    ...pieces.flatMap(({ offset, length }) => [offset, length]),
  ];
}

function unpack([key, id, size, isFile, accessTime, ...extents]: PackedValue): Format1Value {
  const pieces = Array.from({ length: extents.length / 2 }, (_, index) => ({
    offset: extents[2 * index] as number,
    length: extents[2 * index + 1] as number,
  }));
  return { key: Buffer.from(key, 'latin1'), id, size, isFile, accessTime, pieces };
}
