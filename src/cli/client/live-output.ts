import type { Writable } from 'node:stream';
import { followLog } from '../../client/log-client.ts';
import type { Remote } from '../../client/remote.ts';
import type { Digest } from '../../core/digest.ts';
import type { BlobStore } from '../../storage/blob-store.ts';
import { write } from '../output.ts';

/** Shows an action's stdout or its stderr: from its log stream while it runs, and the rest from its result. */
export class LiveOutput implements AsyncDisposable {
  readonly #remote: Remote;
  readonly #destination: Writable;
  #stream: { readonly name: string; readonly abort: AbortController; shown: number } | undefined;
  #following = Promise.resolve();

  constructor(remote: Remote, destination: Writable) {
    this.#remote = remote;
    this.#destination = destination;
  }

  /** Takes the name that the operation has now. Returns true if it replaces a stream of which something was shown. */
  follow(name: string): boolean {
    const earlier = this.#stream;
    if (name === (earlier?.name ?? '')) return false;
    earlier?.abort.abort();
    const stream = name === '' ? undefined : { name, abort: new AbortController(), shown: 0 };
    this.#stream = stream;
    const copy = async (): Promise<void> => {
      if (!stream) return;
      for await (const chunk of followLog(this.#remote, name, { signal: stream.abort.signal })) {
        stream.shown += chunk.length;
        await write(this.#destination, chunk);
      }
    };
    // Whatever a stream fails to give is in the result.
    this.#following = this.#following.then(copy).catch(() => {});
    return Boolean(earlier?.shown);
  }

  async finish(blobs: BlobStore, inlined: Uint8Array, digest: Digest | undefined): Promise<void> {
    await this[Symbol.asyncDispose]();
    const start = this.#stream?.shown ?? 0;
    if (inlined.length > 0 || !digest) return write(this.#destination, inlined.subarray(start));
    if (start >= digest.size) return;
    for await (const chunk of blobs.read(digest, { range: { start, end: digest.size } }))
      await write(this.#destination, chunk);
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.#stream?.abort.abort();
    return this.#following;
  }
}
