import type { Writable } from 'node:stream';
import { create, type DescMessage, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { asBuffer } from '../core/bytes.ts';

export function encode<Schema extends DescMessage>(schema: Schema, message: MessageInitShape<Schema>): Buffer {
  return asBuffer(toBinary(schema, create(schema, message)));
}

/** grpc-js is given bytes and gives bytes, so that a message that cannot be decoded gets Kiln's error, not its own. */
export const passBytes = (bytes: Buffer): Buffer => bytes;

/**
 * Sends one message and waits until the transport has taken it, or `ended` aborts. A stream's own back-pressure
 * would let 16 messages queue up for each slow peer.
 */
export function send(stream: Writable, message: Uint8Array, ended: AbortSignal): Promise<void> {
  if (ended.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const finish = (): void => {
      ended.removeEventListener('abort', finish);
      resolve();
    };
    ended.addEventListener('abort', finish);
    stream.write(message, finish);
  });
}
