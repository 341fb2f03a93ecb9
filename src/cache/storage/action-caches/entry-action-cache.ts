import { hash } from 'node:crypto';
import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { LRUCache } from 'lru-cache';
import { KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MiB } from '../../../lib/units.ts';
import { createBlob } from '../../../protocol/blob.ts';
import { type Digest, parseDigest, toDigestMessage } from '../../../protocol/digest.ts';
import type { DigestFunction } from '../../../protocol/digest-function.ts';
import { ActionResultSchema, DigestSchema } from '../../../protocol/proto/reapi.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { ActionKey } from '../action-cache.ts';
import { type BlobStore, readBlobs, writeBlobs } from '../blob-store.ts';
import { formatObjectName, parseObjectName } from '../object-names.ts';
import type { InspectableActionCache, ResultInspector, ScannedResult, ScanOptions } from '../result-inspector.ts';

/** Reads a blob without renewing it. Returns undefined if it is not stored. */
export type PassiveReader = (digest: Digest, signal?: AbortSignal) => Promise<Uint8Array | undefined>;

type ScannedEntry = { readonly digest: Digest } & ({ readonly value: Uint8Array } | { readonly whyUnread: string });

/**
 * A key-value store for action cache entries. The S3 store uses `actionHash` to choose a bucket. `ResultInspector`
 * says what `scan` and `backdate` must do.
 */
export interface ActionEntryStore extends Pick<ResultInspector, 'description' | 'isShared'> {
  get(name: string, actionHash: string, signal?: AbortSignal): Promise<Uint8Array | undefined>;
  put(name: string, actionHash: string, value: Uint8Array, signal?: AbortSignal): Promise<void>;
  scan(options: ScanOptions): AsyncIterable<ScannedEntry>;
  backdate?(name: string, idleMs: number): Promise<void>;
}

export interface EntryActionCacheOptions {
  /**
   * Adds a hash of the instance name to each entry's name. BuildGrid does not, so its instances share results when the
   * config gives them the same cache.
   */
  readonly byInstance: boolean;
  readonly blobs: BlobStore;
  /** Reads from `blobs` without renewing, if that storage allows it. */
  readonly readPassively?: PassiveReader;
  /** Whether to write the result itself, or the digest of a copy in `blobs`. Both types can always be read. */
  readonly entryType: 'action-result' | 'action-result-digest';
  /** Rewrites an entry as `entryType` when a read finds it to be of the other type. */
  readonly migrate: boolean;
}

/** The protobuf tag of a length-delimited field 1. A `Digest` starts with it, and an `ActionResult` has no field 1. */
const DIGEST_FIRST_BYTE = 0x0a;
const MAX_RESULT_SIZE = 64 * MiB;
const MAX_BACKDATED = 10_000;
const WHY_REFERENCE_IS_UNREAD =
  'it keeps results in the CAS (action-result-digest), where reading them would renew them';

/** Returns the action's digest in an entry's name, or undefined for any other key, since a store may hold other data. */
export function parseEntryName(name: string): Digest | undefined {
  return parseObjectName(name.replace(/-[0-9a-f]{32}$/, ''));
}

/** An action cache on top of a key-value store. Its entries' names and values are compatible with BuildGrid's. */
export class EntryActionCache implements InspectableActionCache {
  readonly inspector: ResultInspector;
  readonly #entries: ActionEntryStore;
  readonly #options: EntryActionCacheOptions;
  /** The hashes of the results in `blobs` that lookups must no longer renew. */
  readonly #backdated = new LRUCache<string, true>({ maxSize: MAX_BACKDATED, sizeCalculation: () => 1 });

  constructor(entries: ActionEntryStore, options: EntryActionCacheOptions) {
    this.#entries = entries;
    this.#options = options;
    this.inspector = {
      description: entries.description,
      isShared: entries.isShared,
      scan: (scanOptions) => this.#scan(scanOptions),
      backdate: (key, idleMs) => this.#backdate(key, idleMs),
    };
  }

  /** Decodes the whole result, because another program may have written it. A malformed entry is a miss. */
  async get(key: ActionKey, signal?: AbortSignal): Promise<EncodedResult | undefined> {
    const value = await this.#entries.get(this.#formatName(key), key.digest.hash, signal);
    const isDigest = value?.[0] === DIGEST_FIRST_BYTE;
    const encoded = value && isDigest ? await this.#readReferencedResult(value, key.digest.fn, { signal }) : value;
    const result = encoded && decodeEntryResult(encoded);
    if (!result) return undefined;
    const { migrate, entryType } = this.#options;
    const shouldBeDigest = entryType === 'action-result-digest' && !key.isSelfContained;
    if (migrate && isDigest !== shouldBeDigest) await this.put(key, result, signal);
    return result;
  }

  async put(key: ActionKey, result: EncodedResult, signal?: AbortSignal): Promise<void> {
    let value = result.bytes;
    // An empty result encodes to no bytes, so it is stored directly instead of as a digest.
    if (this.#options.entryType === 'action-result-digest' && value.length > 0 && !key.isSelfContained) {
      const blob = createBlob(key.digest.fn, value);
      await writeBlobs(this.#options.blobs, [blob], signal);
      value = toBinary(DigestSchema, toDigestMessage(blob.digest));
    }
    await this.#entries.put(this.#formatName(key), key.digest.hash, value, signal);
  }

  async *#scan(options: ScanOptions): AsyncGenerator<ScannedResult> {
    const { isWanted, signal } = options;
    for await (const entry of this.#entries.scan(options)) {
      const { hash, fn } = entry.digest;
      if ('whyUnread' in entry) {
        yield { hash, whyUnread: entry.whyUnread };
        continue;
      }
      const { value } = entry;
      const isDigest = value[0] === DIGEST_FIRST_BYTE;
      if (isDigest && !this.#options.readPassively && !isWanted(hash)) {
        yield { hash, whyUnread: WHY_REFERENCE_IS_UNREAD };
        continue;
      }
      const encoded = isDigest ? await this.#readReferencedResult(value, fn, { signal, isPassive: true }) : value;
      const result = encoded && decodeEntryResult(encoded);
      if (result) yield { hash, result };
    }
  }

  async #backdate(key: ActionKey, idleMs: number): Promise<void> {
    const name = this.#formatName(key);
    const value = this.#options.readPassively && (await this.#entries.get(name, key.digest.hash));
    const digest = value?.[0] === DIGEST_FIRST_BYTE ? parseReference(value, key.digest.fn) : undefined;
    if (digest) this.#backdated.set(digest.hash, true);
    await this.#entries.backdate?.(name, idleMs);
  }

  async #readReferencedResult(
    value: Uint8Array,
    fn: DigestFunction,
    { signal, isPassive }: { signal?: AbortSignal; isPassive?: boolean },
  ): Promise<Uint8Array | undefined> {
    const { blobs, readPassively } = this.#options;
    const digest = parseReference(value, fn);
    if (!digest) return undefined;
    if (digest.size === 0) return new Uint8Array(0);
    if (readPassively && (isPassive || this.#backdated.get(digest.hash))) return readPassively(digest, signal);
    return (await readBlobs(blobs, [digest], signal))[0];
  }

  /** The unnamed instance gets no suffix, so its entries have BuildGrid's names even with `byInstance`. */
  #formatName({ instance, digest }: ActionKey): string {
    const name = formatObjectName(digest);
    return this.#options.byInstance && instance !== '' ? `${name}-${hash('sha256', instance).slice(0, 32)}` : name;
  }
}

function decodeEntryResult(bytes: Uint8Array): EncodedResult | undefined {
  const result = tryOrError(() => EncodedResult.encode(fromBinary(ActionResultSchema, bytes)));
  return result instanceof KilnError ? undefined : result;
}

function parseReference(value: Uint8Array, fn: DigestFunction): Digest | undefined {
  const digest = tryOrError(() => parseDigest(fromBinary(DigestSchema, value), 'entry', fn));
  return digest instanceof KilnError || digest.size > MAX_RESULT_SIZE ? undefined : digest;
}
