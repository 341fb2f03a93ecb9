import { create } from '@bufbuild/protobuf';
import { durationFromMs } from '@bufbuild/protobuf/wkt';
import { type Blob, blobOf } from '../core/blob.ts';
import { compareUtf8 } from '../core/bytes.ts';
import { type Digest, toDigestMessage } from '../core/digest.ts';
import { SHA256 } from '../core/digest-function.ts';
import { messageBlob } from '../core/messages.ts';
import type { Property } from '../core/platform.ts';
import { ActionSchema, CommandSchema } from '../proto/reapi.ts';

export interface ActionSpec {
  readonly root: Digest;
  readonly words: string[];
  readonly outputs?: readonly string[];
  readonly env?: readonly Property[];
  readonly platform?: readonly Property[];
  readonly timeoutMs?: number;
  readonly cacheable?: boolean;
}

/** The `Action` and its `Command`, with their lists in the protocol's order, so that one spec has one digest. */
export function encodeAction(spec: ActionSpec): [action: Blob, command: Blob] {
  const { root, words, outputs = [], env = [], timeoutMs, cacheable } = spec;
  const sorted = (pairs: Iterable<Property>): { name: string; value: string }[] =>
    [...pairs]
      .map(([name, value]) => ({ name, value }))
      .sort((a, b) => compareUtf8(a.name, b.name) || compareUtf8(a.value, b.value));
  // Servers before version 2.2 of the protocol look for it in the command.
  const platform = spec.platform && { properties: sorted(spec.platform) };
  const outputPaths = [...new Set(outputs)].sort(compareUtf8);
  const fields = { arguments: words, environmentVariables: sorted(new Map(env)), outputPaths, platform };
  const command = messageBlob(root.fn, CommandSchema, create(CommandSchema, fields));
  const action = create(ActionSchema, {
    commandDigest: toDigestMessage(command.digest),
    inputRootDigest: toDigestMessage(root),
    timeout: timeoutMs ? durationFromMs(timeoutMs) : undefined,
    doNotCache: !cacheable,
    platform,
  });
  return [messageBlob(root.fn, ActionSchema, action), command];
}

/** It is never cached or merged, so each request for it is a job. */
export function dummyAction(): [action: Blob, ...Blob[]] {
  const root = blobOf(SHA256, new Uint8Array(0));
  return [...encodeAction({ root: root.digest, words: ['/bin/sh', '-c', ':'] }), root];
}
