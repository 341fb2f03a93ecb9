import type { Writable } from 'node:stream';
import { crc32 } from 'node:zlib';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { followRemoteLog } from '../../../transport/client/log-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { printNotice, writeOutput } from '../output.ts';

interface FollowedStream {
  readonly name: string;
  readonly abort: AbortController;
  /** The number of bytes printed so far. */
  shown: number;
  /** The CRC-32 of those bytes. */
  crc: number;
}

/**
 * Prints an action's stdout or stderr. It follows the log stream while the action runs, and then takes the remainder
 * from the action's result. No byte is printed twice, unless the action restarts or overwrites its output.
 */
export class LiveOutput implements AsyncDisposable {
  readonly #remote: RemoteInstance;
  readonly #destination: Writable;
  #stream: FollowedStream | undefined;
  #following = Promise.resolve();

  constructor(remote: RemoteInstance, destination: Writable) {
    this.#remote = remote;
    this.#destination = destination;
  }

  /**
   * Follows the log stream `name`, or none if `name` is empty. Returns true if this replaces a stream that had already
   * printed something, which means that the action has restarted.
   */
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
    // Stream errors are ignored, because `finish` takes whatever was not printed from the action's result.
    this.#following = this.#following.then(copy).catch(() => {});
    return Boolean(previous?.shown);
  }

  /**
   * Stops following, and prints the part of the final output that is not yet shown. The final output is `inlined` if
   * the action's result holds it, and otherwise the blob `digest`.
   */
  async finish(blobs: BlobStore, inlined: Uint8Array, digest: Digest | undefined): Promise<void> {
    await this[Symbol.asyncDispose]();
    const isInlined = inlined.length > 0 || !digest;
    const size = isInlined ? inlined.length : digest.size;
    const read = (start: number, end: number): AsyncIterable<Uint8Array> | Uint8Array[] =>
      isInlined || start === end ? [inlined.subarray(start, end)] : blobs.read(digest, { range: { start, end } });
    const { shown = 0, crc = 0 } = this.#stream ?? {};
    let resultCrc = 0;
    for await (const chunk of read(0, Math.min(shown, size))) resultCrc = crc32(chunk, resultCrc);
    // An action that reopens /dev/stdout or /dev/stderr truncates that file, so the final output may not start with
    // what was shown. An empty final output does not count as truncated, since it may only mean that the worker failed.
    const wasTruncated = size > 0 && (size < shown || resultCrc !== crc);
    if (wasTruncated) printNotice('\nkiln: the action overwrote its earlier output; its final output is:');
    for await (const chunk of read(wasTruncated ? 0 : Math.min(shown, size), size))
      await writeOutput(this.#destination, chunk);
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.#stream?.abort.abort();
    return this.#following;
  }
}
