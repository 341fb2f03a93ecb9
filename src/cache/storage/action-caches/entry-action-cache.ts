import { hash } from 'node:crypto';
import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MiB } from '../../../lib/units.ts';
import { createBlob } from '../../../protocol/blob.ts';
import { parseDigest, toDigestMessage } from '../../../protocol/digest.ts';
import { ActionResultSchema, DigestSchema } from '../../../protocol/proto/reapi.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { ActionKey } from '../action-cache.ts';
import { type BlobStore, readBlobs, writeBlobs } from '../blob-store.ts';
import { formatObjectName } from '../object-names.ts';
import type { InspectableActionCache, ResultInspector, ScannedResult, ScanOptions } from '../result-inspector.ts';

type ScannedEntry = { readonly hash: string } & ({ readonly value: Uint8Array } | { readonly whyUnread: string });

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
  /** Whether to write the result itself, or the digest of a copy in `blobs`. Both types can always be read. */
  readonly entryType: 'action-result' | 'action-result-digest';
  /** Rewrites an entry as `entryType` when a read finds it to be of the other type. */
  readonly migrate: boolean;
}

/** The protobuf tag of a length-delimited field 1. A `Digest` starts with it, and an `ActionResult` has no field 1. */
const DIGEST_FIRST_BYTE = 0x0a;
const MAX_RESULT_SIZE = 64 * MiB;
const WHY_REFERENCE_IS_UNREAD =
  'it keeps results in the CAS (action-result-digest), where reading them would renew them';

/** Returns the action's hash in an entry's name, or undefined for any other key, since a store may hold other data. */
export function parseEntryHash(name: string): string | undefined {
  return /^([0-9a-f]+)_\d+(\.\w+)?(-[0-9a-f]{32})?$/.exec(name)?.[1];
}

/** An action cache on top of a key-value store. Its entries' names and values are compatible with BuildGrid's. */
export class EntryActionCache implements InspectableActionCache {
  readonly inspector: ResultInspector;
  readonly #entries: ActionEntryStore;
  readonly #options: EntryActionCacheOptions;

  constructor(entries: ActionEntryStore, options: EntryActionCacheOptions) {
    this.#entries = entries;
    this.#options = options;
    this.inspector = {
      description: entries.description,
      isShared: entries.isShared,
      scan: (scanOptions) => this.#scan(scanOptions),
      backdate: async (key, idleMs) => entries.backdate?.(this.#formatName(key), idleMs),
    };
  }

  /** Decodes the whole result, because another program may have written it. A malformed entry is a miss. */
  async get(key: ActionKey, signal?: AbortSignal): Promise<EncodedResult | undefined> {
    const value = await this.#entries.get(this.#formatName(key), key.digest.hash, signal);
    const isDigest = value?.[0] === DIGEST_FIRST_BYTE;
    const encoded = value && isDigest ? await this.#readReferencedResult(value, key, signal) : value;
    const result = encoded && decodeEntryResult(encoded);
    if (!result) return undefined;
    const { migrate, entryType } = this.#options;
    const shouldBeDigest = entryType === 'action-result-digest';
    if (migrate && isDigest !== shouldBeDigest) await this.put(key, result, signal);
    return result;
  }

  async put(key: ActionKey, result: EncodedResult, signal?: AbortSignal): Promise<void> {
    let value = result.bytes;
    // An empty result encodes to no bytes, so it is stored directly instead of as a digest.
    if (this.#options.entryType === 'action-result-digest' && value.length > 0) {
      const blob = createBlob(key.digest.fn, value);
      await writeBlobs(this.#options.blobs, [blob], signal);
      value = toBinary(DigestSchema, toDigestMessage(blob.digest));
    }
    await this.#entries.put(this.#formatName(key), key.digest.hash, value, signal);
  }

  async *#scan(options: ScanOptions): AsyncGenerator<ScannedResult> {
    for await (const entry of this.#entries.scan(options)) {
      const { hash } = entry;
      if ('whyUnread' in entry) {
        yield entry;
      } else if (entry.value[0] === DIGEST_FIRST_BYTE) {
        yield { hash, whyUnread: WHY_REFERENCE_IS_UNREAD };
      } else {
        const result = decodeEntryResult(entry.value);
        if (result) yield { hash, result };
      }
    }
  }

  async #readReferencedResult(
    value: Uint8Array,
    key: ActionKey,
    signal?: AbortSignal,
  ): Promise<Uint8Array | undefined> {
    const digest = tryOrError(() => parseDigest(fromBinary(DigestSchema, value), 'entry', key.digest.fn));
    if (digest instanceof KilnError || digest.size > MAX_RESULT_SIZE) return undefined;
    return digest.size === 0 ? new Uint8Array(0) : (await readBlobs(this.#options.blobs, [digest], signal))[0];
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
