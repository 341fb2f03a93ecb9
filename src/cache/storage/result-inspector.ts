import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ActionCache, ActionKey } from './action-cache.ts';

/** An entry that a scan found, under the hash of its key. If its result could not be read, `whyUnread` says why. */
export type ScannedResult = { readonly hash: string } & (
  | { readonly result: EncodedResult }
  | { readonly whyUnread: string }
);

export interface ScanOptions {
  /** Selects the entries to read even in a store where reading them all would do harm. */
  readonly isWanted: (hash: string) => boolean;
  readonly signal: AbortSignal;
}

/** What purges need from the store behind an action cache, so that the results which they hide can leave it. */
export interface ResultInspector {
  /** Names the store in a sentence, as in "the embedded store". */
  readonly description: string;
  /** Whether all processes of a server use the same store. */
  readonly isShared: boolean;
  /** Whether the store is another server's, which does not pass on the origins of results. */
  readonly isRemote?: boolean;

  /**
   * Yields, at least once, every result of every instance that is stored from the start of the scan to its end. It
   * renews none of them. A store that cannot be listed has no such method.
   */
  scan?(options: ScanOptions): AsyncIterable<ScannedResult>;

  /**
   * Takes back a lookup's use of a result, so that the store evicts it as if it had been unused for `idleMs`. A store whose
   * evictions cannot be influenced has no such method.
   */
  backdate?(key: ActionKey, idleMs: number): Promise<void>;
}

/** An action cache that stores results itself, as opposed to a layer around other caches. */
export interface InspectableActionCache extends ActionCache {
  readonly inspector: ResultInspector;
}
