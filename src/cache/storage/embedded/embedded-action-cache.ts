import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { ActionKey } from '../action-cache.ts';
import type { InspectableActionCache, ResultInspector, ScannedResult } from '../result-inspector.ts';
import type { ResultScan } from './engine/result-scan.ts';
import { actionResultKey, parseKey } from './keys.ts';
import type { ValueStore } from './value-store.ts';

/** The embedded store's action cache. Results share the blobs' size limit and LRU order. */
export class EmbeddedActionCache implements InspectableActionCache {
  readonly inspector: ResultInspector;
  readonly #values: ValueStore;

  /** Only the process that owns the store has a `scanResults`. */
  constructor(values: ValueStore, scanResults: ResultScan | undefined) {
    this.#values = values;
    this.inspector = {
      description: 'the embedded store',
      isShared: true,
      scan: scanResults && (({ signal }) => this.#scan(scanResults, signal)),
      backdate: (key, idleMs) => values.backdate(actionResultKey(key), idleMs),
    };
  }

  async get(key: ActionKey): Promise<EncodedResult | undefined> {
    const bytes = await this.#values.get(actionResultKey(key));
    return bytes && new EncodedResult(bytes);
  }

  put(key: ActionKey, result: EncodedResult): Promise<void> {
    return this.#values.put(actionResultKey(key), result.bytes);
  }

  async *#scan(scanResults: ResultScan, signal: AbortSignal): AsyncGenerator<ScannedResult> {
    for await (const { key, value } of scanResults(signal)) {
      const hash = parseKey(key)?.digest.hash;
      const bytes = value instanceof Uint8Array ? value : await this.#values.readScannedFile(key, value);
      if (hash && bytes) yield { hash, result: new EncodedResult(bytes) };
    }
  }
}
