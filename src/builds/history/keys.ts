import { hash } from 'node:crypto';
import { getFileName, removeConfiguration, toRunfilePath } from '../explain/bazel-paths.ts';
import type { ActionRef } from '../explain/views.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import { type BuildOutputRow, toStorableText } from '../tables.ts';

/* These keys are stored in `kiln_build_actions` and `kiln_build_outputs`, so the way they are computed must not change. */

/** A summary whose output path is unknown, such as a miss that stored no result, has this in its place. */
export const UNKNOWN_OUTPUT = '';

const KEY_LENGTH = 20;
const OUTPUT_HASH_LENGTH = 16;

/** Identifies an action's definition within its instance. */
export function getActionId({ action, localId = '' }: Pick<ActionSummary, 'action' | 'localId'>): string {
  return action || localId;
}

export function computeActionKey(action: Pick<ActionSummary, 'instance' | 'action' | 'localId'>): string {
  return hashKey(action.instance, getActionId(action));
}

/** Versions of one action have different digests but the same slot: its target, its mnemonic and an output path. */
export function computeSlotKey({ instance, target, mnemonic }: ActionRef, output: string): string {
  return hashKey(instance, target, mnemonic, removeConfiguration(output));
}

/** An output directory is stored with this in place of a hash, and with its path in a runfiles tree as its name. */
export const DIRECTORY_HASH = 'directory';

export function computeOutputKey(path: string, contentHash: string): Pick<BuildOutputRow, 'hash' | 'name'> {
  if (path.endsWith('/')) return { hash: DIRECTORY_HASH, name: toStorableText(toRunfilePath(path)) };
  return { hash: toStorableText(contentHash, OUTPUT_HASH_LENGTH), name: toStorableText(getFileName(path)) };
}

function hashKey(...parts: string[]): string {
  return hash('sha256', JSON.stringify(parts), 'base64url').slice(0, KEY_LENGTH);
}
