import type { Writable } from 'node:stream';
import { crc32 } from 'node:zlib';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { LOG_CUT_NOTE } from '../../../protocol/log-notes.ts';
import { followRemoteLog } from '../../../transport/client/log-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { printNotice, writeOutput } from '../output.ts';

interface FollowedStream {
  readonly name: string;
  readonly abort: AbortController;
  /** The number of bytes printed so far. */
  shown: number;
  /** The last of those bytes, which may be the worker's note and no part of the output. */
  tail: Buffer;
  /** The CRC-32 of the bytes before `tail`. */
  crc: number;
}

const CUT_NOTE = Buffer.from(LOG_CUT_NOTE);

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
    const stream =
      name === '' ? undefined : { name, abort: new AbortController(), shown: 0, tail: Buffer.alloc(0), crc: 0 };
    this.#stream = stream;
    const copy = async (): Promise<void> => {
      if (!stream) return;
      for await (const chunk of followRemoteLog(this.#remote, name, { signal: stream.abort.signal })) {
        stream.shown += chunk.length;
        const pending = Buffer.concat([stream.tail, chunk]);
        stream.tail = pending.subarray(-CUT_NOTE.length);
        stream.crc = updateCrc(stream.crc, pending.subarray(0, -CUT_NOTE.length));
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
    const { shown, crc } = summarizeShownOutput(this.#stream);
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

/** Returns the length and the CRC-32 of what was printed of the action's own output. */
function summarizeShownOutput(stream: FollowedStream | undefined): { shown: number; crc: number } {
  if (!stream) return { shown: 0, crc: 0 };
  const { shown, tail, crc } = stream;
  return tail.equals(CUT_NOTE) ? { shown: shown - tail.length, crc } : { shown, crc: updateCrc(crc, tail) };
}

/** For an empty buffer, zlib may return its initial value rather than `crc`. */
function updateCrc(crc: number, data: Buffer): number {
  return data.length > 0 ? crc32(data, crc) : crc;
}
