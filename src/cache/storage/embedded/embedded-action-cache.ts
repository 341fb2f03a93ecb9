import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { LRUCache } from 'lru-cache';
import { freeze } from '../../../core/frozen.ts';
import { Sightings } from '../../../core/sightings.ts';
import { MiB } from '../../../core/units.ts';
import { type ActionResult, ActionResultSchema } from '../../../proto/reapi.ts';
import type { ActionCache, ActionKey } from '../../../storage/action-cache.ts';
import { actionResultKey } from './keys.ts';
import type { Values } from './values.ts';

/** Of their encoded size. Decoded, they take several times as much. */
const HOT_BYTES = 4 * MiB;
/** The smallest result takes about 2 KiB once decoded, so each is counted as this much larger. */
const HOT_OVERHEAD = 256;
const MAX_READ_ONCE = 20_000;

/** Results share the blobs' space and their order of eviction. */
export class EmbeddedActionCache implements ActionCache {
  readonly #values: Values;
  /** Results that were read twice, by their action's hash. One is used only if the store has these very bytes. */
  readonly #hot = new LRUCache<string, { bytes: Uint8Array; result: ActionResult }>({
    maxSize: HOT_BYTES,
    maxEntrySize: HOT_BYTES / 16,
    sizeCalculation: ({ bytes }) => bytes.length + HOT_OVERHEAD,
  });
  readonly #reads = new Sightings(MAX_READ_ONCE);

  constructor(values: Values) {
    this.#values = values;
  }

  async get(key: ActionKey): Promise<ActionResult | undefined> {
    const bytes = await this.#values.get(actionResultKey(key));
    return bytes && this.#decode(key.digest.hash, bytes);
  }

  put(key: ActionKey, result: ActionResult): Promise<void> {
    return this.#values.put(actionResultKey(key), toBinary(ActionResultSchema, result));
  }

  #decode(hash: string, stored: Uint8Array): ActionResult {
    const hot = this.#hot.get(hash);
    if (hot && Buffer.compare(hot.bytes, stored) === 0) return hot.result;
    if (!this.#reads.isSecond(hash)) return fromBinary(ActionResultSchema, stored);
    // A copy, since what was read may be part of a larger buffer.
    const bytes = new Uint8Array(stored);
    const result = freeze(fromBinary(ActionResultSchema, bytes));
    this.#hot.set(hash, { bytes, result });
    return result;
  }
}
