import type { Machine, MachineTemplate } from './machine.ts';

/**
 * A machine that is removed when its last holder lets go. A run or the pool of live workspaces is one holder, and each
 * upload of an earlier capture is another, since it reads the machine's disk.
 */
export class HeldMachine implements AsyncDisposable {
  readonly machine: Machine;
  readonly host: MachineTemplate['host'];
  /** Settles when the latest upload has ended. A machine's captures are uploaded in order. */
  uploads: Promise<unknown> = Promise.resolve();
  /** When the state that the machine descends from was last captured, or 0 if the machine's branch has no snapshot. */
  capturedAt = 0;
  readonly #resources: AsyncDisposable;
  #holders = 1;

  /** `resources` are the machine and all that it is made from. */
  constructor(machine: Machine, host: MachineTemplate['host'], resources: AsyncDisposable) {
    this.machine = machine;
    this.host = host;
    this.#resources = resources;
  }

  /** Adds a holder, who must dispose of the result once. */
  hold(): this {
    this.#holders++;
    return this;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (--this.#holders === 0) await this.#resources[Symbol.asyncDispose]();
  }
}
