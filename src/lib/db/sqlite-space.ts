/* Gives the free pages of a SQLite file back to the file system. SQLite on its own only reuses them. */

import { statfsSync, statSync } from 'node:fs';
import { MiB } from '../units.ts';
import { MAX_IDLE_LOG_BYTES, type SqliteConnection } from './sqlite-connection.ts';
import type { SqliteFile } from './sqlite-file.ts';
import { pauseForOtherWriters } from './write-turns.ts';

export interface SqliteSpace {
  readonly usedBytes: number;
  readonly freeBytes: number;
  /** This is false for a file that was created without auto-vacuum. Only `rebuildSqlite` makes that one smaller. */
  readonly isShrinkable: boolean;
}

/** Less free space than this is left for new rows. */
export const MIN_RELEASED_BYTES = MiB;
/** A transaction releases pages, this many at a time, until it has released 1,024 or has taken `MAX_STEP_MS`. */
const PAGES_PER_STATEMENT = 32;
const MAX_STATEMENTS_PER_STEP = 32;
const MAX_STEP_MS = 10;
/** With less room on the disk than this, the write-ahead log is neither allowed to grow nor given back. */
const AMPLE_ROOM = 32 * MiB;
const MAX_CHECKPOINT_ATTEMPTS = 20;
/** This is the value of `pragma auto_vacuum` for the incremental mode. */
const INCREMENTAL = 2;

/**
 * Moves the last pages of the file into its free ones, and truncates it and its write-ahead log. Each step is a short
 * transaction, and this works on a nearly full disk. Returns the space that is in use and free afterwards.
 */
export async function releaseFreePages(file: SqliteFile, signal: AbortSignal): Promise<SqliteSpace> {
  const before = measureSpace(file.getReader());
  if (file.writer.isReadOnly) return before;
  const releases = before.isShrinkable && before.freeBytes >= MIN_RELEASED_BYTES;
  const { path } = file.writer;
  for (let hasMore = releases; hasMore && !signal.aborted; await pauseForOtherWriters()) {
    const isTight = isShortOfRoom(path);
    // After a checkpoint, the next transaction writes the log from its start.
    if (isTight) await checkpoint(file, 'restart', signal);
    const statements = isTight ? 1 : MAX_STATEMENTS_PER_STEP;
    hasMore = await file.transaction(async () => releaseSomePages(file.writer, statements), { sync: false });
  }
  const after = measureSpace(file.getReader());
  const hasExcess =
    getFileSize(path) > after.usedBytes + after.freeBytes || getFileSize(`${path}-wal`) > MAX_IDLE_LOG_BYTES;
  // A log that is kept lets the next sweep delete rows even if something else fills the disk.
  if (releases || hasExcess || isShortOfRoom(path)) {
    await checkpoint(file, 'restart', signal);
    if (!isShortOfRoom(path) || getFileSize(`${path}-wal`) > MAX_IDLE_LOG_BYTES)
      await checkpoint(file, 'truncate', signal);
  }
  return after;
}

function measureSpace(connection: SqliteConnection): SqliteSpace {
  const pageSize = readPragma(connection, 'page_size');
  const freeBytes = readPragma(connection, 'freelist_count') * pageSize;
  const usedBytes = readPragma(connection, 'page_count') * pageSize - freeBytes;
  return { usedBytes, freeBytes, isShrinkable: readPragma(connection, 'auto_vacuum') === INCREMENTAL };
}

/** Returns true if free pages remain. */
function releaseSomePages(writer: SqliteConnection, maxStatements: number): boolean {
  const deadline = performance.now() + MAX_STEP_MS;
  for (let count = 0; count < maxStatements && performance.now() < deadline; count++) {
    writer.executeScript(`pragma incremental_vacuum(${PAGES_PER_STATEMENT})`);
    if (readPragma(writer, 'freelist_count') === 0) return false;
  }
  return true;
}

/**
 * Copies the log to the file, which is when the file shrinks. That cannot finish while another connection writes or reads,
 * so after some attempts it is left to a later call.
 */
async function checkpoint(file: SqliteFile, mode: 'restart' | 'truncate', signal: AbortSignal): Promise<void> {
  for (let attempt = 0; attempt < MAX_CHECKPOINT_ATTEMPTS && !signal.aborted; attempt++) {
    const reader = file.getReader();
    const [result] = reader.withoutWaiting(() => reader.execute(`pragma wal_checkpoint(${mode})`));
    if (!(result as { busy: number }).busy) return;
    await pauseForOtherWriters();
  }
}

function isShortOfRoom(path: string): boolean {
  const { blocks, bavail, bsize } = statfsSync(path);
  return blocks > 0 && bavail * bsize < AMPLE_ROOM;
}

function readPragma(connection: SqliteConnection, name: string): number {
  return (connection.execute(`pragma ${name}`)[0] as Record<string, number>)[name] as number;
}

function getFileSize(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}
