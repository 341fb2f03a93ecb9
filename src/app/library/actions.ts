import { create } from '@bufbuild/protobuf';
import { durationFromMs } from '@bufbuild/protobuf/wkt';
import { compareUtf8 } from '../../lib/bytes.ts';
import { type Blob, createBlob } from '../../protocol/blob.ts';
import { type Digest, toDigestMessage } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import { ActionSchema, CommandSchema } from '../../protocol/proto/reapi.ts';
import { encodeAsBlob } from '../../protocol/wire/messages.ts';

export interface ActionSpec {
  readonly root: Digest;
  readonly args: string[];
  readonly outputs?: readonly string[];
  readonly env?: readonly PlatformProperty[];
  readonly platform?: readonly PlatformProperty[];
  readonly timeoutMs?: number;
  readonly cacheable?: boolean;
}

/** The `Action` and its `Command`, with their lists in the protocol's order, so that one spec has one digest. */
export function encodeAction(spec: ActionSpec): [action: Blob, command: Blob] {
  const { root, args, outputs = [], env = [], timeoutMs, cacheable } = spec;
  const toSortedProperties = (pairs: Iterable<PlatformProperty>): { name: string; value: string }[] =>
    [...pairs]
      .map(([name, value]) => ({ name, value }))
      .sort((a, b) => compareUtf8(a.name, b.name) || compareUtf8(a.value, b.value));
  // Servers before version 2.2 of the protocol look for it in the command.
  const platform = spec.platform && { properties: toSortedProperties(spec.platform) };
  const outputPaths = [...new Set(outputs)].sort(compareUtf8);
  const fields = { arguments: args, environmentVariables: toSortedProperties(new Map(env)), outputPaths, platform };
  const command = encodeAsBlob(root.fn, CommandSchema, create(CommandSchema, fields));
  const action = create(ActionSchema, {
    commandDigest: toDigestMessage(command.digest),
    inputRootDigest: toDigestMessage(root),
    timeout: timeoutMs ? durationFromMs(timeoutMs) : undefined,
    doNotCache: !cacheable,
    platform,
  });
  return [encodeAsBlob(root.fn, ActionSchema, action), command];
}

/** It is never cached or merged, so each request for it is a job. */
export function createDummyAction(): [action: Blob, ...Blob[]] {
  const root = createBlob(SHA256, new Uint8Array(0));
  return [...encodeAction({ root: root.digest, args: ['/bin/sh', '-c', ':'] }), root];
}
