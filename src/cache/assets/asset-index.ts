import { create } from '@bufbuild/protobuf';
import { timestampFromMs, timestampMs } from '@bufbuild/protobuf/wkt';
import type { Clock } from '../../lib/clock.ts';
import { type Digest, parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type ActionResult, ActionResultSchema, ExecutedActionMetadataSchema } from '../../protocol/proto/reapi.ts';
import { computeNamedKey, getEntryBlob } from '../services/named-entries.ts';

import { createServerOrigin, type ResultOrigin, withOrigin } from '../services/provenance.ts';
import type { ActionCache, ActionKey, CacheNamespace } from '../storage/action-cache.ts';

import type { Qualifiers } from './qualifiers.ts';

/** The parts of a Fetch or Push request that identify an asset. */
export interface AssetName extends CacheNamespace {
  readonly kind: 'blob' | 'directory';
  readonly uris: readonly string[];
  readonly qualifiers: Qualifiers;
  readonly fn: DigestFunction;
}

/** An asset's digest, and the URI under which it was found. */
export interface Asset {
  readonly uri: string;
  readonly digest: Digest;
}

/** The blobs and the directories that an entry refers to. A directory is given by its root digest. */
export interface AssetContents {
  readonly blobs: readonly Digest[];
  readonly directories: readonly Digest[];
}

export interface AssetRecord {
  readonly digest: Digest;
  /** Other contents that must stay in the CAS for as long as the asset does. */
  readonly references?: AssetContents;
  readonly obtainedAt: number;
  readonly expiresAt?: number;
  /**
   * Who pushed the asset and when, so that `kiln purge` can hide everything that one caller or invocation wrote. It is
   * absent for an asset that the server downloaded itself.
   */
  readonly origin?: ResultOrigin;
}

/** An asset that is identified by its checksum alone is recorded under this URI. No real URI is empty. */
export const ANY_URI = '';

/**
 * Maps asset names to digests. Each entry is an `ActionResult` in the action cache, whose first output is the asset.
 * The result's worker start time holds when the asset was obtained, and its completion time holds when it expires.
 */
export class AssetIndex {
  readonly #entries: ActionCache;
  readonly #clock: Clock;

  /** `entries` must check completeness: it may return an entry only if all of the entry's blobs are stored. */
  constructor(entries: ActionCache, clock: Clock) {
    this.#entries = entries;
    this.#clock = clock;
  }

  /** Finds an unexpired asset that was obtained at or after `notBefore`, by its checksum or else by one of its URIs. */
  async find(name: AssetName, notBefore: number, signal?: AbortSignal): Promise<Asset | undefined> {
    const { uris, qualifiers, kind, fn } = name;
    for (const uri of qualifiers.checksums.length > 0 ? [ANY_URI, ...uris] : uris) {
      const entry = await this.#entries.get(computeAssetKey(name, uri), signal);
      const { workerStartTimestamp: obtained, workerCompletedTimestamp: expires } =
        entry?.message.executionMetadata ?? {};
      if (!obtained || timestampMs(obtained) < notBefore || (expires && timestampMs(expires) <= this.#clock.now()))
        continue;
      const root = entry?.message.outputDirectories[0]?.rootDirectoryDigest;
      const digest = kind === 'blob' ? getEntryBlob(entry, fn) : root && parseDigest(root, 'the entry', fn);
      // A match by checksum has no URI of its own, so it is reported under the request's first one.
      if (digest) return { uri: uri || (uris[0] ?? ''), digest };
    }
    // A cache scope's own entry comes first, but one that has expired must not hide the shared one.
    return name.scope && this.find({ ...name, scope: undefined }, notBefore, signal);
  }

  record(name: AssetName, uri: string, record: AssetRecord, signal?: AbortSignal): Promise<void> {
    const { digest, references: { blobs = [], directories = [] } = {}, obtainedAt, expiresAt } = record;
    const contents =
      name.kind === 'blob'
        ? { blobs: [digest, ...blobs], directories }
        : { blobs, directories: [digest, ...directories] };
    const entry = toAssetEntry(contents);
    entry.executionMetadata = create(ExecutedActionMetadataSchema, {
      workerStartTimestamp: timestampFromMs(obtainedAt),
      workerCompletedTimestamp: expiresAt === undefined ? undefined : timestampFromMs(expiresAt),
    });
    const encoded = withOrigin(entry, record.origin ?? createServerOrigin(this.#clock.now()));
    return this.#entries.put(computeAssetKey(name, uri), encoded, signal);
  }
}

/** Builds a result whose outputs are `contents`, so that reading it checks that they are stored and delays eviction. */
export function toAssetEntry({ blobs, directories }: AssetContents): ActionResult {
  return create(ActionResultSchema, {
    outputFiles: blobs.map((digest, index) => ({ path: `blob-${index}`, digest: toDigestMessage(digest) })),
    outputDirectories: directories.map((digest, index) => ({
      path: `directory-${index}`,
      rootDirectoryDigest: toDigestMessage(digest),
    })),
  });
}

/** The key includes every qualifier but those that give HTTP headers, which do not change which asset is meant. */
function computeAssetKey({ instance, scope, fn, kind, qualifiers }: AssetName, uri: string): ActionKey {
  return computeNamedKey({ instance, scope }, fn, 'asset', kind, uri, qualifiers.identifying);
}
