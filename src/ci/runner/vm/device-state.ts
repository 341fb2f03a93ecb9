import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { MiB } from '../../../lib/units.ts';
import type { SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import {
  type ChunkedFile,
  readSnapshotChunks,
  SNAPSHOT_CHUNK_SIZE,
  type SnapshotChunk,
  storeSnapshotChunk,
} from '../../snapshots/chunks.ts';

/* Stores and fetches the file in which QEMU saves a guest's registers and devices. It is some tens of kilobytes. */

const MAX_STATE_SIZE = 16 * MiB;

export function readDeviceState(path: string): Buffer {
  assertPlausibleSize(statSync(path).size);
  return readFileSync(path);
}

export async function storeDeviceState(store: SnapshotChunkStore, state: Buffer): Promise<ChunkedFile> {
  const chunks: SnapshotChunk[] = [];
  for (let offset = 0; offset < state.length; offset += SNAPSHOT_CHUNK_SIZE) {
    const padded = Buffer.concat([state.subarray(offset)], SNAPSHOT_CHUNK_SIZE);
    const chunk = await storeSnapshotChunk(store, offset, padded, undefined);
    if (chunk) chunks.push(chunk);
  }
  return { size: state.length, chunks };
}

export async function fetchDeviceState(store: SnapshotChunkStore, file: ChunkedFile, path: string): Promise<void> {
  assertPlausibleSize(file.size);
  const state = Buffer.alloc(file.size);
  for await (const [{ offset }, data] of readSnapshotChunks(store, file.chunks)) Buffer.from(data).copy(state, offset);
  writeFileSync(path, state);
}

function assertPlausibleSize(size: number): void {
  if (size === 0 || size > MAX_STATE_SIZE) throw new Error("the state of the virtual machine's devices is damaged");
}
