import { hash } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { KilnError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import type { Snapshot as SnapshotMessage } from '../../protocol/proto/runs.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import type { LocalChunks } from './chunk-store.ts';

export type Snapshot = Omit<SnapshotMessage, '$typeName'>;

/** For each key and branch, the last snapshot that this runner saved or resumed, for as long as it has the manifest. */
export class LocalSnapshots {
  readonly #folder: string;
  readonly #chunks: LocalChunks;

  constructor(folder: string, chunks: LocalChunks) {
    this.#folder = folder;
    this.#chunks = chunks;
    mkdirSync(folder, { recursive: true });
  }

  find(key: string, branches: readonly string[]): Snapshot[] {
    return branches.flatMap((branch) => this.#read(this.#pathOf(key, branch)) ?? []);
  }

  remember(key: string, { id, branch, manifest, savedAt }: Snapshot): void {
    writeFileSync(this.#pathOf(key, branch), JSON.stringify({ id, branch, manifest, savedAt }));
  }

  forget(key: string, { branch }: Snapshot): void {
    rmSync(this.#pathOf(key, branch), { force: true });
  }

  /** Removes the notes of those that have been evicted. */
  prune(): void {
    for (const name of readdirSync(this.#folder))
      if (!this.#read(join(this.#folder, name))) rmSync(join(this.#folder, name), { force: true });
  }

  #read(path: string): Snapshot | undefined {
    const snapshot = attempt((): Snapshot | undefined => {
      const noted: Snapshot = JSON.parse(readFileSync(path, 'utf8'));
      return this.#chunks.holds(parseDigestText(noted.manifest, 'manifest')) ? noted : undefined;
    });
    return snapshot instanceof KilnError ? undefined : snapshot;
  }

  #pathOf(key: string, branch: string): string {
    return join(this.#folder, hash('sha256', `${key} ${branch}`).slice(0, 32));
  }
}
