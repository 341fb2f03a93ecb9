import { create } from '@bufbuild/protobuf';
import { durationFromMs } from '@bufbuild/protobuf/wkt';
import { compareUtf8 } from '../../lib/bytes.ts';
import type { NameValue } from '../../lib/name-value.ts';
import { type Blob, createBlob } from '../../protocol/blob.ts';
import { type Digest, toDigestMessage } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import { ActionSchema, CommandSchema } from '../../protocol/proto/reapi.ts';
import { encodeAsBlob } from '../../protocol/wire/messages.ts';

/** Describes a command to run remotely. */
export interface ActionSpec {
  /** The digest of the input root. Its digest function is also used for the Action and the Command. */
  readonly root: Digest;
  readonly args: string[];
  /** The paths of the output files and directories, relative to the input root. */
  readonly outputs?: readonly string[];
  /** The environment variables, as name and value pairs. If a name is repeated, its last value is used. */
  readonly env?: readonly NameValue[];
  readonly platform?: readonly PlatformProperty[];
  readonly timeoutMs?: number;
  /** Unless this is true, the action is marked do_not_cache. */
  readonly cacheable?: boolean;
}

/** Encodes an Action and its Command. Lists are sorted as the protocol requires, so equal specs have equal digests. */
export function encodeAction(spec: ActionSpec): [action: Blob, command: Blob] {
  const { root, args, outputs = [], env = [], timeoutMs, cacheable } = spec;
  const toSortedProperties = (pairs: Iterable<NameValue>): { name: string; value: string }[] =>
    [...pairs]
      .map(([name, value]) => ({ name, value }))
      .sort((a, b) => compareUtf8(a.name, b.name) || compareUtf8(a.value, b.value));
  // The platform goes in both messages, because servers older than REAPI 2.2 read it only from the Command.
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

/**
 * Creates the blobs of a no-op action. It is marked do_not_cache, so a server neither caches it nor merges concurrent
 * requests for it, and every request creates a job.
 */
export function createDummyAction(): [action: Blob, ...Blob[]] {
  // The input root is an empty Directory, which encodes to no bytes.
  const root = createBlob(SHA256, new Uint8Array(0));
  return [...encodeAction({ root: root.digest, args: ['/bin/sh', '-c', ':'] }), root];
}
