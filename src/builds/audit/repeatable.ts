import { decodeOrigin } from '../../cache/services/provenance.ts';
import type { OutputSource } from '../../cache/services/result-outputs.ts';
import { walkDirectories } from '../../cache/storage/walk-directories.ts';
import type { Digest } from '../../protocol/digest.ts';
import { normalizePropertyName, PRIVILEGE_PROPERTIES, selectsWorkers } from '../../protocol/known-properties.ts';
import {
  getPlatformProperties,
  type PlatformProperty,
  REUSE_PROPERTIES,
  wantsNetwork,
} from '../../protocol/platform.ts';
import { readNodeDigests } from '../../protocol/wire/directory-scan.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ActionDefinition } from '../explain/action-reader.ts';

/** Bazel sets this variable for every test, whatever mnemonic its request has. */
const TEST_VARIABLE = 'TEST_SRCDIR';
const DIGESTS_PER_BATCH = 4000;

/**
 * Whether a result is a success that one of this server's workers produced. An action that a client ran itself may
 * depend on that client's machine, and whoever stored its result may not be allowed to run commands on the workers.
 */
export function isWorkerSuccess(result: EncodedResult): boolean {
  return Boolean(decodeOrigin(result)?.worker) && result.message.exitCode === 0;
}

/** Whether running an action again can affect nothing else, and should give the same outputs. */
export function isRepeatable({ action, command, outputs }: ActionDefinition): boolean {
  if (action.doNotCache || outputs.length === 0) return false;
  if (command.environmentVariables.some(({ name }) => name === TEST_VARIABLE)) return false;
  const platform = getPlatformProperties(action, command)
    .filter(([, value]) => value !== '')
    .map(([name, value]): PlatformProperty => [normalizePropertyName(name), value]);
  return !wantsNetwork(platform) && !platform.some(reachesOutsideSandbox);
}

/** A privilege reaches the worker's machine, and a recycled workspace carries files from one action to the next. */
function reachesOutsideSandbox(property: PlatformProperty): boolean {
  const [name, value] = property;
  if (name === REUSE_PROPERTIES.recycle) return !/^(false|0)$/i.test(value);
  return (name === 'dockerAddCapabilities' || PRIVILEGE_PROPERTIES.includes(name)) && selectsWorkers(property);
}

/** Whether every directory and file of an input tree is in the CAS. */
export async function hasWholeTree(root: Digest, { blobs, limits, signal }: OutputSource): Promise<boolean> {
  const unchecked: Digest[] = [];
  const areStored = async (): Promise<boolean> => (await blobs.findMissing(unchecked.splice(0), signal)).length === 0;
  for await (const { directory } of walkDirectories(blobs, root, { limits, signal })) {
    if (!directory) return false;
    for (const digest of readNodeDigests(directory, { kind: 'files', fn: root.fn, name: 'an input directory' })) {
      if (unchecked.push(digest) === DIGESTS_PER_BATCH && !(await areStored())) return false;
    }
  }
  return areStored();
}
