import { MiB } from '../../../../lib/units.ts';
import { fileFootprint } from '../footprint.ts';
import { checkpointSize, writeCheckpoint } from '../index/checkpoint.ts';
import type { ValueIndex } from '../index/value-index.ts';
import type { LogWriter } from '../log/log-writer.ts';
import type { RecoveryResult } from './recovery.ts';

export interface CheckpointerOptions {
  readonly path: string;
  /** The store's size in bytes. */
  readonly capacity: number;
  readonly recovered: RecoveryResult;
  readonly writer: LogWriter;
}

/**
 * No checkpoint is due while the log after the last one costs less than this to replay. A cost is a time, expressed as
 * the number of bytes that could be read in that time.
 */
const MIN_REPLAY_COST = 128 * MiB;

/**
 * Writes checkpoints, which are snapshots of the index that save startup from replaying the whole log. One is due when
 * replaying the log since the last one would cost more than loading two checkpoints.
 */
export class Checkpointer {
  readonly #path: string;
  readonly #index: ValueIndex;
  readonly #writer: LogWriter;
  readonly #minReplayCost: number;
  /** The current checkpoint's length in bytes, or 0 if there is none. */
  #size: number;
  /** The writer's `replayCost` at the last checkpoint. */
  #checkpointedCost: number;

  constructor({ path, capacity, recovered, writer }: CheckpointerOptions) {
    this.#path = path;
    this.#index = recovered.index;
    this.#writer = writer;
    this.#minReplayCost = Math.min(MIN_REPLAY_COST, capacity / 4);
    this.#size = recovered.checkpointBytes;
    // The writer counts from 0 at startup. A negative start adds the cost of the records that recovery replayed.
    this.#checkpointedCost = -recovered.replayCost;
  }

  /** The disk space that the current checkpoint takes. */
  get bytes(): number {
    return fileFootprint(this.#size);
  }

  /** The disk space that the next checkpoint will need while the current one still exists. */
  get nextBytes(): number {
    return fileFootprint(checkpointSize(this.#index.count));
  }

  /**
   * A checkpoint is also due in two other cases. If there is none, the seed of the index's key hashes is not on disk,
   * and the log's access records, which hold those hashes, cannot be replayed. If the index has shrunk by half, the old
   * checkpoint is wasting space.
   */
  get isDue(): boolean {
    const tailCost = this.#writer.replayCost - this.#checkpointedCost;
    return (
      this.#size === 0 ||
      this.bytes > 2 * this.nextBytes ||
      tailCost > Math.max(this.#minReplayCost, 2 * this.nextBytes)
    );
  }

  /** Writes a checkpoint. Calls must not overlap. */
  async write(): Promise<void> {
    const { position, replayCost } = this.#writer;
    this.#size = await writeCheckpoint(this.#path, { index: this.#index, position });
    this.#checkpointedCost = replayCost;
  }
}
