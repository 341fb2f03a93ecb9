export interface BuildsJobContext {
  /** The time at which the job was sent, by the server's clock. */
  readonly now: number;
  readonly signal: AbortSignal;
  /** Asks the serving thread whether the job's caller may see an instance. */
  readonly canSee: (instance: string) => Promise<boolean>;
  /** Charges memory to the call that the job serves. Rejects with RESOURCE_EXHAUSTED if it cannot be spared. */
  readonly reserve: (bytes: number) => Promise<void>;
}
