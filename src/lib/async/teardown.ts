/**
 * Collects clean-up steps, and runs them in reverse order when it is disposed of.
 *
 * This is the subset of the standard `AsyncDisposableStack` that Kiln needs. Node has that class only from version 24,
 * and docs/architecture.md says why no polyfill is used.
 */
export class Teardown implements AsyncDisposable {
  #steps: (() => unknown)[] = [];

  defer(step: () => unknown): void {
    this.#steps.push(step);
  }

  /** Takes ownership of `resource`, and returns it. */
  use<T extends AsyncDisposable | Disposable>(resource: T): T {
    this.defer(() => (Symbol.asyncDispose in resource ? resource[Symbol.asyncDispose]() : resource[Symbol.dispose]()));
    return resource;
  }

  /**
   * Transfers the steps to a new `Teardown`. A function that opens several resources calls this when all are open, so
   * that leaving its `await using` scope closes them only after a failure.
   */
  move(): Teardown {
    const owner = new Teardown();
    owner.#steps = this.#steps.splice(0);
    return owner;
  }

  /** Runs every step even if some fail, then throws the first failure. */
  async [Symbol.asyncDispose](): Promise<void> {
    const failures: unknown[] = [];
    for (const step of this.#steps.splice(0).reverse()) {
      try {
        await step();
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0) throw failures[0];
  }
}
