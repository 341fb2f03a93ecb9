import { delimitedTag, type FieldCursor, varintTag } from '../../protocol/wire/field-cursor.ts';
import { createDamagedLogError } from './log-errors.ts';

/* The tags of the fields of `ExecLogEntry`, in Bazel's src/main/protobuf/spawn.proto, that Kiln reads. */

const delimited = (number: number): number => delimitedTag({ number });
const varint = (number: number): number => varintTag({ number });

export const ENTRY_TAGS = {
  id: varint(1),
  invocation: delimited(2),
  file: delimited(3),
  directory: delimited(4),
  symlink: delimited(5),
  inputSet: delimited(6),
  spawn: delimited(7),
  symlinkAction: delimited(8),
  symlinkEntrySet: delimited(9),
  runfilesTree: delimited(10),
} as const;

export const INVOCATION_TAGS = {
  hashFunction: delimited(1),
  workspaceDirectory: delimited(2),
  siblingLayout: varint(3),
} as const;

/**
 * Many messages are a name and a value: a path and a digest, files or a target; a variable; a platform property; a hash
 * and a size; and a symlink action's input and output.
 */
export const PAIR_TAGS = { name: delimited(1), value: delimited(2), number: varint(2) } as const;

export const SPAWN_TAGS = {
  argument: delimited(1),
  variable: delimited(2),
  platform: delimited(3),
  inputSet: varint(4),
  output: delimited(6),
  target: delimited(7),
  mnemonic: delimited(8),
  exitCode: varint(9),
  status: delimited(10),
  cacheHit: varint(12),
  cacheable: varint(14),
  remoteCacheable: varint(15),
  digest: delimited(16),
  timeout: varint(17),
  metrics: delimited(18),
} as const;

export const METRICS_TAGS = {
  totalTime: delimited(1),
  executionWallTime: delimited(8),
  startTime: delimited(20),
} as const;
/** These are the fields of both `Duration` and `Timestamp`. */
export const TIME_TAGS = { seconds: varint(1), nanos: varint(2) } as const;
export const MISSING_OUTPUT_TAG = delimited(4);

export const RUNFILES_TAGS = {
  path: delimited(1),
  inputSet: varint(2),
  symlinks: varint(3),
  rootSymlinks: varint(4),
  emptyFile: delimited(5),
  repoMapping: delimited(6),
  legacyExternal: varint(7),
} as const;

/**
 * Every field of `InputSet` up to this one holds ids, and so do those of `Output` but the missing path. Before Bazel
 * 7.4, fields 1 to 3 held files, directories and symlinks. Since then, field 5 holds all three.
 */
export const LAST_ID_FIELD = 5;

export function getFieldNumber({ tag }: FieldCursor): number {
  return tag >>> 3;
}

/** Calls `visit` for each number of a repeated field, which may be packed or not. */
export function forEachVarint(field: FieldCursor, visit: (value: number) => void): void {
  if (field.tag === varint(getFieldNumber(field))) {
    visit(field.value);
    return;
  }
  let value = 0;
  let scale = 1;
  for (let at = field.start; at < field.end; at++) {
    const byte = field.bytes[at] as number;
    value += (byte & 127) * scale;
    scale *= 128;
    if (byte > 127) continue;
    visit(value);
    value = 0;
    scale = 1;
  }
  if (scale !== 1) throw createDamagedLogError('a list of ids ends inside a number');
}
