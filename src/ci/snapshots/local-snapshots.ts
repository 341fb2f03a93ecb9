import { hash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import type { Snapshot as SnapshotMessage } from '../../protocol/proto/runs.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import type { LocalChunkCache } from './chunk-store.ts';

/** Identifies a snapshot, and points to its manifest, which is the blob that lists its chunks. */
export type SnapshotRef = Omit<SnapshotMessage, '$typeName'>;

/**
 * Records the last snapshot that this CI runner saved or resumed for each workspace key and branch, in one JSON file
 * each. Runs with the same key may share snapshots. An entry counts only while its manifest is in the local chunk
 * cache.
 */
export class LocalSnapshotIndex {
  readonly #directory: string;
  readonly #chunks: LocalChunkCache;

  constructor(directory: string, chunks: LocalChunkCache) {
    this.#directory = directory;
    this.#chunks = chunks;
    mkdirSync(directory, { recursive: true });
  }

  find(key: string, branches: readonly string[]): SnapshotRef[] {
    return branches.flatMap((branch) => this.#read(this.#getPath(key, branch)) ?? []);
  }

  remember(key: string, { id, branch, manifest, savedAt }: SnapshotRef): void {
    writeFileSync(this.#getPath(key, branch), JSON.stringify({ id, branch, manifest, savedAt }));
  }

  forget(key: string, { branch }: SnapshotRef): void {
    rmSync(this.#getPath(key, branch), { force: true });
  }

  /** Removes the entries whose manifests have been evicted. */
  prune(): void {
    for (const name of readdirSync(this.#directory))
      if (!this.#read(join(this.#directory, name))) rmSync(join(this.#directory, name), { force: true });
  }

  #read(path: string): SnapshotRef | undefined {
    const snapshot = tryOrError((): SnapshotRef | undefined => {
      const stored: SnapshotRef = JSON.parse(readFileSync(path, 'utf8'));
      return this.#chunks.contains(parseDigestText(stored.manifest, 'manifest')) ? stored : undefined;
    });
    return snapshot instanceof KilnError ? undefined : snapshot;
  }

  #getPath(key: string, branch: string): string {
    return join(this.#directory, hash('sha256', `${key} ${branch}`).slice(0, 32));
  }
}
