import { randomBytes } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { expect } from 'vitest';
import { createBlob } from '../../src/protocol/blob.ts';
import { toDigestMessage } from '../../src/protocol/digest.ts';
import { SHA256 } from '../../src/protocol/digest-function.ts';
import { ActionResultSchema } from '../../src/protocol/proto/reapi.ts';
import { EncodedResult } from '../../src/protocol/wire/encoded-result.ts';

/** A blob of this text or these bytes; given a number, of that many random bytes. `wire` is its digest as a message. */
export function blob(contents, fn = SHA256) {
  const made = createBlob(fn, typeof contents === 'number' ? randomBytes(contents) : Buffer.from(contents));
  return { ...made, wire: toDigestMessage(made.digest) };
}

export const encodedResult = (fields) => EncodedResult.encode(create(ActionResultSchema, fields));

/** `toEqual` takes seconds over a few megabytes. */
export function expectBytes(actual, expected) {
  expect(actual?.length).toBe(expected.length);
  expect(Buffer.compare(actual, expected), 'the bytes differ').toBe(0);
}

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

/** Matches an error or a status by its code, and by a part of its message. */
export function failure(code, text = '') {
  const message = text instanceof RegExp ? expect.stringMatching(text) : expect.stringContaining(text);
  return expect.objectContaining({ code, message });
}
