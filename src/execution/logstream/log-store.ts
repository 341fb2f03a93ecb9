/** A stream, less its bytes. */
export interface LogState {
  readonly id: string;
  readonly instance: string;
  /** What the writer's name ends in. */
  readonly token: string;
  readonly length: number;
  readonly finished: boolean;
  /** Those that are reading now. */
  readonly readers: number;
  /** When it was made, last written or finished, in milliseconds since the Unix epoch. */
  readonly changedAt: number;
}

export type LogSummary = Pick<LogState, 'id' | 'length' | 'finished' | 'changedAt'>;

/** Where streams are kept. It knows no rules: `Logs` has those. A change to a stream that is not there does nothing. */
export interface LogStore {
  create(streams: readonly LogState[]): Promise<void>;

  getState(id: string): Promise<LogState | undefined>;

  /** Adds bytes if the stream is unfinished and exactly `at` long, and says whether it did. */
  append(id: string, offset: number, data: Uint8Array, now: number): Promise<boolean>;

  /** Some of the bytes from `start` up to `end`, which lie inside the stream. None means that it is gone. */
  read(id: string, start: number, end: number): Promise<Uint8Array>;

  finish(ids: readonly string[], now: number): Promise<void>;

  adjustReaderCount(id: string, change: 1 | -1): Promise<void>;

  list(): Promise<LogSummary[]>;

  remove(ids: readonly string[]): Promise<void>;

  /** Calls `listener` after a change to the stream by any process, as a rule. A waiter looks again now and then. */
  subscribe(id: string, listener: () => void): Disposable;
}
