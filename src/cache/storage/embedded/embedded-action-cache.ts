import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { ActionCache, ActionKey } from '../action-cache.ts';
import { actionResultKey } from './keys.ts';
import type { ValueStore } from './value-store.ts';

/** The embedded store's action cache. Results share the blobs' size limit and LRU order. */
export class EmbeddedActionCache implements ActionCache {
  readonly #values: ValueStore;

  constructor(values: ValueStore) {
    this.#values = values;
  }

  async get(key: ActionKey): Promise<EncodedResult | undefined> {
    const bytes = await this.#values.get(actionResultKey(key));
    return bytes && new EncodedResult(bytes);
  }

  put(key: ActionKey, result: EncodedResult): Promise<void> {
    return this.#values.put(actionResultKey(key), result.bytes);
  }
}
