/** Collects what must be undone, and undoes it last first. `AsyncDisposableStack` does this from Node 24. */
export class Teardown implements AsyncDisposable {
  #steps: (() => unknown)[] = [];

  defer(step: () => unknown): void {
    this.#steps.push(step);
  }

  use<T extends AsyncDisposable | Disposable>(resource: T): T {
    this.defer(() => (Symbol.asyncDispose in resource ? resource[Symbol.asyncDispose]() : resource[Symbol.dispose]()));
    return resource;
  }

  /** Hands the steps to a new owner. A start-up that got through calls this so that leaving its scope undoes nothing. */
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
