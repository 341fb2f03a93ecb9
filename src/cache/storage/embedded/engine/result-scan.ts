import { yieldIfDue } from '../../../../lib/async/yield.ts';
import { DIGEST_FUNCTIONS } from '../../../../protocol/digest-function.ts';
import { isDamage } from '../checksums.ts';
import { decodeFileValue, type FileValue } from '../file-value.ts';
import type { KeyFingerprint } from '../index/fingerprint.ts';
import { getResultKeyLength, KeyKind } from '../keys.ts';
import { LogRecordType } from '../log/record.ts';
import type { StoreState } from './store-state.ts';

/** Yields the key of each action result, with its bytes or its file. Only the process that owns a store can scan it. */
export type ResultScan = (signal: AbortSignal) => AsyncIterable<{ key: Buffer; value: Uint8Array | FileValue }>;

/** The index holds no keys, but their lengths rule out nearly every blob without a read. */
const RESULT_KEY_LENGTHS = new Set(DIGEST_FUNCTIONS.map(getResultKeyLength));

/**
 * Returns a scan that changes no access time. It walks the index and not the log, because eviction moves records within
 * the log, while a key never leaves its shard of the index.
 */
export function createResultScan({ index, reader }: StoreState): ResultScan {
  return async function* (signal) {
    for (const shard of index.shards) {
      const candidates: KeyFingerprint[] = [];
      shard.forEach(({ keyLength }, fingerprint) => {
        if (RESULT_KEY_LENGTHS.has(keyLength)) candidates.push(fingerprint);
      });
      for (const fingerprint of candidates) {
        signal.throwIfAborted();
        const entry = index.get(fingerprint);
        if (!entry) continue;
        const record = await reader.readInBackground(entry).catch((error) => {
          // A damaged record can never be served, so it does not count.
          if (!isDamage(error)) throw error;
        });
        if (!record || record.key[0] !== KeyKind.ACTION_RESULT) continue;
        yield {
          key: record.key,
          value: record.type === LogRecordType.FILE ? decodeFileValue(record.body) : record.body,
        };
      }
      await yieldIfDue();
    }
  };
}
