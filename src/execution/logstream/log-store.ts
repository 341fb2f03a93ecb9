/** A log stream's metadata. The Redis store keeps it as JSON, so its field names are part of the stored format. */
export interface LogState {
  readonly id: string;
  readonly instance: string;
  /** The secret that allows writing. It is the last part of the stream's `write_resource_name`. */
  readonly token: string;
  /** The number of bytes written so far. */
  readonly length: number;
  readonly finished: boolean;
  /** The number of readers that are following the stream. */
  readonly readers: number;
  /** When the stream was created, last written to or finished, in milliseconds since the Unix epoch. */
  readonly changedAt: number;
}

export type LogSummary = Pick<LogState, 'id' | 'length' | 'finished' | 'changedAt'>;

/** Says which streams a sweep removes. Times are in milliseconds since the Unix epoch. */
export interface SweepPolicy {
  /** A stream has expired if it last changed at or before the time that applies to it. */
  readonly finishedCutoff: number;
  readonly unfinishedCutoff: number;
  /** The oldest finished streams are removed too, until the rest are charged no more than this. */
  readonly targetBytes: number;
}

/**
 * Storage for log streams. A store does not check tokens, limits or expiry: `LogStreams` does. Changing a stream that
 * does not exist does nothing.
 */
export interface LogStore {
  create(streams: readonly LogState[]): Promise<void>;

  getState(id: string): Promise<LogState | undefined>;

  /** Atomically appends `data` if the stream is unfinished and exactly `offset` bytes long. Returns whether it did. */
  append(id: string, offset: number, data: Uint8Array, now: number): Promise<boolean>;

  /**
   * Reads the bytes from `start` up to `end`, a range that must lie inside the stream. It may return only the first
   * part of the range. An empty result means that the stream has been removed.
   */
  read(id: string, start: number, end: number): Promise<Uint8Array>;

  finish(ids: readonly string[], now: number): Promise<void>;

  adjustReaderCount(id: string, change: 1 | -1): Promise<void>;

  /** Removes the streams that `sweepStreams` chooses, and returns the bytes that the rest are charged. */
  sweep(policy: SweepPolicy): Promise<number>;

  /** Calls `listener` when any process changes the stream. A notification can be lost, so waiters must also poll. */
  subscribe(id: string, listener: () => void): Disposable;
}
