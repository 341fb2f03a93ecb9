/*
 * Encodes the value of Bazel's startup option `--invocation_policy`, an `InvocationPolicy` message. Bazel applies a
 * policy after every .bazelrc and the command line, so it can supply a default that yields to all of them. It ignores
 * flags that its version lacks, and a new policy does not restart its server.
 */

import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';

/** What to do with one flag. Of the policies for one name that apply to a command, Bazel keeps only the last. */
export interface FlagPolicy {
  readonly flag: string;
  /** Limits the policy to `build` and the commands that inherit its flags, such as `test` and `run`. */
  readonly isForBuilds: boolean;
  readonly value: string;
  /** The flag gets `value` if it is unset, always, or if it would otherwise have one of these values. */
  readonly when: 'unset' | 'always' | readonly string[];
}

const FLAG_POLICIES = 1;
const FLAG_POLICY = { flagName: 1, commands: 2, setValue: 3, disallowValues: 5 };
/** `behavior` has replaced the `overridable` of Bazel 4. Each version skips the field that it does not know. */
const SET_VALUE = { flagValue: 1, overridable: 2, behavior: 4 };
const BEHAVIOR = { allowOverrides: 1, ignoreOverrides: 3 };
const DISALLOW_VALUES = { disallowedValues: 1, newValue: 3 };

export function encodeInvocationPolicy(policies: readonly FlagPolicy[]): string {
  const writer = new BinaryWriter();
  const startField = (number: number): BinaryWriter => writer.tag(number, WireType.LengthDelimited);
  for (const { flag, isForBuilds, value, when } of policies) {
    startField(FLAG_POLICIES).fork();
    startField(FLAG_POLICY.flagName).string(flag);
    if (isForBuilds) startField(FLAG_POLICY.commands).string('build');
    if (typeof when === 'string') {
      const yields = when === 'unset';
      startField(FLAG_POLICY.setValue).fork();
      startField(SET_VALUE.flagValue).string(value);
      writer.tag(SET_VALUE.overridable, WireType.Varint).bool(yields);
      writer
        .tag(SET_VALUE.behavior, WireType.Varint)
        .int32(yields ? BEHAVIOR.allowOverrides : BEHAVIOR.ignoreOverrides);
    } else {
      startField(FLAG_POLICY.disallowValues).fork();
      for (const replaced of when) startField(DISALLOW_VALUES.disallowedValues).string(replaced);
      startField(DISALLOW_VALUES.newValue).string(value);
    }
    writer.join().join();
  }
  return Buffer.from(writer.finish()).toString('base64');
}
