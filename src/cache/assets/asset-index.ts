import { create } from '@bufbuild/protobuf';
import { timestampFromMs, timestampMs } from '@bufbuild/protobuf/wkt';
import type { Clock } from '../../lib/clock.ts';
import { type Digest, parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type ActionResult, ActionResultSchema, ExecutedActionMetadataSchema } from '../../protocol/proto/reapi.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { computeNamedKey, getEntryBlob } from '../services/named-entries.ts';
import { type ResultOrigin, withOrigin } from '../services/provenance.ts';
import type { ActionCache, ActionKey } from '../storage/action-cache.ts';
import type { Qualifiers } from './qualifiers.ts';

/** What an asset is asked for by. */
export interface AssetName {
  readonly instance: string;
  readonly kind: 'blob' | 'directory';
  readonly uris: readonly string[];
  readonly qualifiers: Qualifiers;
  readonly fn: DigestFunction;
}

export interface Asset {
  readonly uri: string;
  readonly digest: Digest;
}

/** Blobs and the roots of directories. */
export interface AssetContents {
  readonly blobs: readonly Digest[];
  readonly directories: readonly Digest[];
}

export interface AssetRecord {
  readonly digest: Digest;
  /** What must stay for as long as the asset does. */
  readonly references?: AssetContents;
  readonly obtainedAt: number;
  readonly expiresAt?: number;
  /** Who pushed it. */
  readonly origin?: ResultOrigin;
}

/** In place of a URI, for an asset that its checksum names, wherever it came from. No URI is empty. */
export const ANY_URI = '';

/** Which contents each URI stands for. An entry's times are where an action's start and end would be. */
export class AssetIndex {
  readonly #entries: ActionCache;
  readonly #clock: Clock;

  /** `entries` gives only those that have all of their blobs. */
  constructor(entries: ActionCache, clock: Clock) {
    this.#entries = entries;
    this.#clock = clock;
  }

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
      if (digest) return { uri: uri || (uris[0] ?? ''), digest };
    }
    return undefined;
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
    const encoded = record.origin ? withOrigin(entry, record.origin) : EncodedResult.encode(entry);
    return this.#entries.put(computeAssetKey(name, uri), encoded, signal);
  }
}

export function toAssetEntry({ blobs, directories }: AssetContents): ActionResult {
  return create(ActionResultSchema, {
    outputFiles: blobs.map((digest, index) => ({ path: `blob-${index}`, digest: toDigestMessage(digest) })),
    outputDirectories: directories.map((digest, index) => ({
      path: `directory-${index}`,
      rootDirectoryDigest: toDigestMessage(digest),
    })),
  });
}

function computeAssetKey({ instance, fn, kind, qualifiers }: AssetName, uri: string): ActionKey {
  return computeNamedKey(instance, fn, 'asset', kind, uri, qualifiers.identifying);
}
