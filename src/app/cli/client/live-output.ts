import type { Writable } from 'node:stream';
import { crc32 } from 'node:zlib';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { followRemoteLog } from '../../../transport/client/log-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { printNotice, writeOutput } from '../output.ts';

/** Shows an action's stdout or its stderr: from its log stream while it runs, and the rest from its result. */
export class LiveOutput implements AsyncDisposable {
  readonly #remote: RemoteInstance;
  readonly #destination: Writable;
  #stream: { readonly name: string; readonly abort: AbortController; shown: number; crc: number } | undefined;
  #following = Promise.resolve();

  constructor(remote: RemoteInstance, destination: Writable) {
    this.#remote = remote;
    this.#destination = destination;
  }

  /** Takes the name that the operation has now. Returns true if it replaces a stream of which something was shown. */
  follow(name: string): boolean {
    const previous = this.#stream;
    if (name === (previous?.name ?? '')) return false;
    previous?.abort.abort();
    const stream = name === '' ? undefined : { name, abort: new AbortController(), shown: 0, crc: 0 };
    this.#stream = stream;
    const copy = async (): Promise<void> => {
      if (!stream) return;
      for await (const chunk of followRemoteLog(this.#remote, name, { signal: stream.abort.signal })) {
        stream.shown += chunk.length;
        stream.crc = crc32(chunk, stream.crc);
        await writeOutput(this.#destination, chunk);
      }
    };
    // Whatever a stream fails to give is in the result.
    this.#following = this.#following.then(copy).catch(() => {});
    return Boolean(previous?.shown);
  }

  async finish(blobs: BlobStore, inlined: Uint8Array, digest: Digest | undefined): Promise<void> {
    await this[Symbol.asyncDispose]();
    const isInlined = inlined.length > 0 || !digest;
    const size = isInlined ? inlined.length : digest.size;
    const read = (start: number, end: number): AsyncIterable<Uint8Array> | Uint8Array[] =>
      isInlined || start === end ? [inlined.subarray(start, end)] : blobs.read(digest, { range: { start, end } });
    const { shown = 0, crc = 0 } = this.#stream ?? {};
    let resultCrc = 0;
    for await (const chunk of read(0, Math.min(shown, size))) resultCrc = crc32(chunk, resultCrc);
    // Opening /dev/stdout or /dev/stderr again empties it. A failed worker leaves no output to compare with.
    const wasTruncated = size > 0 && (size < shown || resultCrc !== crc);
    if (wasTruncated) printNotice('\nkiln: the action started its output anew; this is what it left:');
    for await (const chunk of read(wasTruncated ? 0 : Math.min(shown, size), size))
      await writeOutput(this.#destination, chunk);
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.#stream?.abort.abort();
    return this.#following;
  }
}
