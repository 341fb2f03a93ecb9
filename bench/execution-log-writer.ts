// Encodes Bazel's compact execution log, for the benchmark and the tests.
import { hash } from 'node:crypto';
import { bytesField, digestField, integerField } from './messages.ts';

export type SpawnInput =
  | { path: string; contents: string }
  /** A symlink to `target`. */
  | { path: string; target: string }
  /** A directory, whose files have relative paths. */
  | { directory: string; files: Record<string, string> }
  | RunfilesInput
  /** A nested set. */
  | SpawnInput[];

interface RunfilesInput {
  runfiles: string;
  files: SpawnInput[];
  emptyFiles?: string[];
}

export interface SpawnSpec {
  target?: string;
  mnemonic?: string;
  args?: string[];
  env?: Record<string, string>;
  platform?: Record<string, string>;
  /** A nested set, or a file, that several spawns hold by identity is written once. */
  inputs?: SpawnInput[];
  /** The contents by path. An output whose contents are undefined was not produced. */
  outputs?: Record<string, string | undefined>;
  digest?: { wire: { hash: string; sizeBytes: bigint | number } };
  cacheHit?: boolean;
  cacheable?: boolean;
  exitCode?: number;
  durationMs?: number;
  runMs?: number;
  /** The time in milliseconds since the Unix epoch. */
  startedAt?: number;
  timeoutMs?: number;
}

/** A link at the path `symlink` that Bazel makes itself. */
export interface SymlinkActionSpec {
  symlink: string;
  to: string;
}

const CHUNK_SIZE = 256 * 1024;

/** Yields the log before compression, in chunks. With `isOld` it has the field numbers of Bazel 7.1 to 7.3. */
export function* encodeExecutionLog(
  spawns: Iterable<SpawnSpec | SymlinkActionSpec>,
  { isOld = false } = {},
): Generator<Buffer> {
  const writer = new LogWriter(isOld);
  for (const spawn of spawns) {
    if ('symlink' in spawn) writer.write(8, textField(1, spawn.to) + textField(2, spawn.symlink));
    else writer.writeSpawn(spawn);
    if (writer.pending.length >= CHUNK_SIZE) yield writer.take();
  }
  yield writer.take();
}

/** As in messages.ts, encoded bytes are Latin-1 strings. */
class LogWriter {
  pending = '';
  readonly #isOld: boolean;
  readonly #ids = new WeakMap<object, number>();
  #lastId = 0;

  constructor(isOld: boolean) {
    this.#isOld = isOld;
    this.write(2, textField(1, 'SHA-256') + (isOld ? '' : textField(2, '_main')));
  }

  take(): Buffer {
    const bytes = Buffer.from(this.pending, 'latin1');
    this.pending = '';
    return bytes;
  }

  write(field: number, message: string, id = 0): number {
    // An entry is a field without its tag, which takes one byte.
    this.pending += bytesField(1, (id ? integerField(1, id) : '') + bytesField(field, message)).slice(1);
    return id;
  }

  writeSpawn(spawn: SpawnSpec): void {
    const { args = [], inputs = [], digest, cacheable = true, exitCode = 0, durationMs = 0, startedAt } = spawn;
    const outputs = Object.entries(spawn.outputs ?? {}).map(([path, contents]) =>
      contents === undefined ? textField(4, path) : integerField(this.#isOld ? 1 : 5, this.#getId({ path, contents })),
    );
    const fields = [
      ...args.map((argument) => textField(1, argument)),
      encodePairs(2, spawn.env),
      spawn.platform ? bytesField(3, encodePairs(1, spawn.platform)) : '',
      inputs.length > 0 ? integerField(4, this.#getId(inputs)) : '',
      ...outputs.map((output) => bytesField(6, output)),
      textField(7, spawn.target ?? ''),
      textField(8, spawn.mnemonic ?? 'Step'),
      exitCode ? integerField(9, exitCode) + textField(10, 'NON_ZERO_EXIT') : '',
      integerField(12, Number(spawn.cacheHit ?? false)),
      integerField(14, Number(cacheable)) + integerField(15, Number(cacheable)),
      digest ? digestField(16, digest.wire.hash, Number(digest.wire.sizeBytes)) : '',
      integerField(17, spawn.timeoutMs ?? 0),
      bytesField(
        18,
        timeField(1, durationMs) +
          (spawn.runMs ? timeField(8, spawn.runMs) : '') +
          (startedAt ? timeField(20, startedAt) : ''),
      ),
    ];
    this.write(7, fields.join(''));
  }

  /** Writes an input, after all that it contains, unless it has been written. */
  #getId(root: SpawnInput): number {
    for (const stack = [root]; stack.length > 0; ) {
      const input = stack.at(-1) as SpawnInput;
      const members = Array.isArray(input) ? input : 'runfiles' in input ? [input.files] : [];
      const unwritten = this.#ids.has(input) ? [] : members.filter((member) => !this.#ids.has(member));
      for (const member of unwritten.reverse()) stack.push(member);
      if (unwritten.length > 0) continue;
      if (!this.#ids.has(input)) this.#ids.set(input, this.write(...this.#encodeInput(input), ++this.#lastId));
      stack.pop();
    }
    return this.#ids.get(root) as number;
  }

  #encodeInput(input: SpawnInput): [field: number, message: string] {
    if (Array.isArray(input)) {
      const lists = new Map<number, string>();
      for (const member of input) {
        const field = this.#getSetField(member);
        lists.set(field, (lists.get(field) ?? '') + integerField(1, this.#ids.get(member) as number).slice(1));
      }
      return [6, [...lists].map(([field, ids]) => bytesField(field, ids)).join('')];
    }
    if ('runfiles' in input) {
      const emptyFiles = (input.emptyFiles ?? []).map((path) => textField(5, path)).join('');
      return [10, textField(1, input.runfiles) + integerField(2, this.#ids.get(input.files) as number) + emptyFiles];
    }
    if ('directory' in input) {
      const files = Object.entries(input.files).map(([path, contents]) => bytesField(2, encodeFile(path, contents)));
      return [4, textField(1, input.directory) + files.join('')];
    }
    if ('target' in input) return [5, textField(1, input.path) + textField(2, input.target)];
    return [3, encodeFile(input.path, input.contents)];
  }

  #getSetField(member: SpawnInput): number {
    if (Array.isArray(member)) return 4;
    if (!this.#isOld) return 5;
    if ('contents' in member) return 1;
    return 'target' in member ? 3 : 2;
  }
}

function textField(number: number, text: string): string {
  return bytesField(number, Buffer.byteLength(text) === text.length ? text : Buffer.from(text).toString('latin1'));
}

function timeField(number: number, ms: number): string {
  return bytesField(number, integerField(1, Math.floor(ms / 1000)) + integerField(2, Math.floor(ms % 1000) * 1e6));
}

/** Bazel sorts variables and properties by name. */
function encodePairs(number: number, values: Record<string, string> = {}): string {
  const names = Object.keys(values).sort();
  return names.map((name) => bytesField(number, textField(1, name) + textField(2, values[name] as string))).join('');
}

/** Like Bazel, this leaves out the digest of an empty file. */
function encodeFile(path: string, contents: string): string {
  return textField(1, path) + (contents ? digestField(2, hash('sha256', contents), Buffer.byteLength(contents)) : '');
}
