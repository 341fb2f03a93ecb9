import { hash } from 'node:crypto';
import { durationMs } from '@bufbuild/protobuf/wkt';
import { asBuffer } from '../../lib/bytes.ts';
import { getPlatformProperties } from '../../protocol/platform.ts';
import { redactArguments, redactVariable } from '../events/redact.ts';
import type { ActionDefinition } from './action-reader.ts';

export type NamedValues = readonly (readonly [name: string, value: string])[];

/**
 * All of an action's definition but its inputs and outputs. Each value is concealed: its secrets are redacted, and a
 * short hash of the original then follows a NUL, so that a changed secret still shows as a change.
 */
export interface ComparableCommand {
  readonly arguments: readonly string[];
  readonly env: NamedValues;
  readonly platform: NamedValues;
  /** The timeout is 0 if the action has none. */
  readonly timeoutMs: number;
  /** An execution log does not have these two. The salt is in hexadecimal. */
  readonly workingDirectory?: string;
  readonly salt?: string;
}

/** This many hexadecimal digits tell two values apart, and are too few to confirm a guess at a strong secret. */
const FINGERPRINT_LENGTH = 6;

export function toComparableCommand({ action, command }: ActionDefinition): ComparableCommand {
  return {
    arguments: concealArguments(command.arguments),
    env: command.environmentVariables.map(({ name, value }) => [name, concealVariable(name, value)]),
    platform: getPlatformProperties(action, command).map(([name, value]) => [name, concealVariable(name, value)]),
    timeoutMs: action.timeout ? durationMs(action.timeout) : 0,
    workingDirectory: command.workingDirectory,
    salt: asBuffer(action.salt).toString('hex'),
  };
}

export function concealArguments(args: readonly string[]): string[] {
  return redactArguments(args).map((redacted, index) => addFingerprint(redacted, args[index] as string));
}

export function concealVariable(name: string, value: string): string {
  return addFingerprint(redactVariable(name, value), value);
}

/** Returns the text to show for a concealed value. */
export function removeFingerprint(concealed: string): string {
  return concealed.at(-FINGERPRINT_LENGTH - 1) === '\0' ? concealed.slice(0, -FINGERPRINT_LENGTH - 1) : concealed;
}

function addFingerprint(redacted: string, original: string): string {
  return redacted === original ? original : `${redacted}\0${hash('sha256', original).slice(0, FINGERPRINT_LENGTH)}`;
}
