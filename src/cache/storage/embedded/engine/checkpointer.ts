import { MiB } from '../../../../lib/units.ts';
import { fileFootprint } from '../footprint.ts';
import { checkpointSize, writeCheckpoint } from '../index/checkpoint.ts';
import type { ValueIndex } from '../index/value-index.ts';
import type { LogWriter } from '../log/log-writer.ts';
import type { RecoveryResult } from './recovery.ts';

export interface CheckpointerOptions {
  readonly path: string;
  readonly capacity: number;
  readonly recovered: RecoveryResult;
  readonly writer: LogWriter;
}

/** A tail of the log this long replays in a fraction of a second. */
const MIN_REPLAY_COST = 128 * MiB;

/** Writes a checkpoint whenever replaying the log since the last would take longer than loading two of them. */
export class Checkpointer {
  readonly #path: string;
  readonly #index: ValueIndex;
  readonly #writer: LogWriter;
  readonly #minReplayCost: number;
  #size: number;
  /** The writer's `replayCost` at the last checkpoint. */
  #checkpointedCost: number;

  constructor({ path, capacity, recovered, writer }: CheckpointerOptions) {
    this.#path = path;
    this.#index = recovered.index;
    this.#writer = writer;
    this.#minReplayCost = Math.min(MIN_REPLAY_COST, capacity / 4);
    this.#size = recovered.checkpointBytes;
    this.#checkpointedCost = -recovered.replayCost;
  }

  /** The disk space of the last checkpoint. */
  get bytes(): number {
    return fileFootprint(this.#size);
  }

  /** The disk space that the next checkpoint will take beside the last. */
  get nextBytes(): number {
    return fileFootprint(checkpointSize(this.#index.count));
  }

  /**
   * A store with no checkpoint needs one at once, for the seed without which its journal of uses cannot be read. One
   * whose index has shrunk a great deal needs the old checkpoint's space back.
   */
  get isDue(): boolean {
    const tailCost = this.#writer.replayCost - this.#checkpointedCost;
    return (
      this.#size === 0 ||
      this.bytes > 2 * this.nextBytes ||
      tailCost > Math.max(this.#minReplayCost, 2 * this.nextBytes)
    );
  }

  /** Only one call may be in progress. */
  async write(): Promise<void> {
    const { position, replayCost } = this.#writer;
    this.#size = await writeCheckpoint(this.#path, { index: this.#index, position });
    this.#checkpointedCost = replayCost;
  }
}
