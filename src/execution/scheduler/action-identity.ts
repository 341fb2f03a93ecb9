import { hash } from 'node:crypto';
import type { CheckedCommand } from '../../protocol/command.ts';
import type { Requester } from './requester.ts';

export interface IdentityParts {
  readonly instance: string;
  /** The properties that a worker must offer, encoded by `encodeProperties`. */
  readonly platform: string;
  readonly command: CheckedCommand;
  readonly requester: Requester;
}

/**
 * Returns a key that an action keeps when its inputs or its flags are edited. An action with neither an output nor a
 * target has none, since it could not be told from others.
 */
export function identifyAction({ instance, platform, command, requester }: IdentityParts): string | undefined {
  const [output] = command.outputs;
  const { target_id, action_mnemonic } = requester;
  if (!output && !target_id) return undefined;
  const parts = [instance, platform, output?.segments, target_id, action_mnemonic];
  return hash('sha256', JSON.stringify(parts), 'base64url').slice(0, 22);
}
