import type { Writable } from 'node:stream';

/**
 * Writes one message, and waits until the stream has flushed it, the write has failed or `signal` aborts. It does not
 * reject. Relying on an object stream's own back-pressure instead would let 16 messages queue up for each slow reader.
 */
export function writeAndWait(stream: Writable, message: Uint8Array, signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const finish = (): void => {
      signal.removeEventListener('abort', finish);
      resolve();
    };
    signal.addEventListener('abort', finish);
    stream.write(message, finish);
  });
}

/** Passes `chunks` through unchanged, and awaits `onChunk` before it yields each one. */
export async function* tapChunks(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  onChunk: (chunk: Uint8Array) => void | Promise<void>,
): AsyncGenerator<Uint8Array, void> {
  for await (const chunk of chunks) {
    await onChunk(chunk);
    yield chunk;
  }
}
