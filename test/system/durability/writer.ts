import { awaitAll } from '../../../src/lib/async/batches.ts';
import { KiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { bytesOf } from '../faults/random.ts';

/** The store keeps a blob above this size in a file of its own. */
export const LARGE = 128 * KiB;

/** One client's writes, in every form that the cache takes. Its random fix their order and their data. */
export class Writer {
  #history;
  #random;
  #blobs = 0;
  #actions = [];

  constructor(history, random) {
    this.#history = history;
    this.#random = random;
  }

  smallBlob() {
    return this.#newBlob(this.#random.between(16, this.#random.oneIn(6) ? LARGE : 8 * KiB));
  }

  smallBlobs(count) {
    return Array.from({ length: count }, () => this.smallBlob());
  }

  largeBlob() {
    return this.#newBlob(this.#random.between(LARGE + 1, 3 * LARGE));
  }

  newAction() {
    this.#actions.push(this.#newBlob(32));
    return this.#actions.at(-1);
  }

  /** Makes one write, of a random form. */
  write(client) {
    const history = this.#history;
    const random = this.#random;
    const forms = [
      () => history.batch(client, this.smallBlobs(random.between(1, 12))),
      () => history.batch(client, [this.smallBlob(), this.largeBlob()]),
      () => history.stream(client, this.smallBlob()),
      () => history.stream(client, this.largeBlob()),
      () => this.#writeResult(client, this.newAction()),
      () => this.#writeResult(client, this.#actions.at(-1) ?? this.newAction()),
      () => this.#writeTwice(client, random.oneIn(4) ? this.largeBlob() : this.smallBlob()),
    ];
    return random.pick(forms)();
  }

  async #writeResult(client, action) {
    const outputs = this.smallBlobs(2);
    await this.#history.batch(client, outputs);
    await this.#history.result(client, action, outputs);
  }

  /** Neither a second upload nor a look-up may vouch for a blob whose first upload is still on its way to the disk. */
  async #writeTwice(client, shared) {
    let isUploading = true;
    const lookUp = async () => {
      while (isUploading) if (await client.has(shared)) return this.#history.found(shared);
    };
    const uploads = awaitAll([this.#history.batch(client, [shared]), this.#history.stream(client, shared)]);
    await awaitAll([uploads.finally(() => (isUploading = false)), lookUp()]);
  }

  #newBlob(size) {
    return blob(bytesOf(`${this.#random.name}/${this.#blobs++}`, size));
  }
}
