import { writerOf } from '../../cache/services/provenance.ts';
import type { CacheRequest } from '../../cache/services/witness.ts';
import { copyBytes } from '../../lib/bytes.ts';
import { KiB } from '../../lib/units.ts';
import { DigestSchema } from '../../protocol/proto/reapi.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { delimitedTag, findField, type Span, spanAll, viewSpan } from '../../protocol/wire/field-cursor.ts';

/*
 * A chunk of a journal is a byte for its format and then records, each a byte for its type and then its fields. Numbers
 * are little-endian, and a text or bytes field has 32 bits of length in front. Writing one is all that a call pays, so
 * whatever can be left undecoded is.
 *
 *   CALL     start (f64), duration (f32), instance, encoded RequestMetadata
 *   REQUEST  of the last call: kind, code, flags, digest function (u8 each), size, sent (f64 each), hash
 *   RESULT   of the last request: time saved (f32), the origin's invocation, files
 *   FILES    files
 *
 * `files` has a line `HASH PATH` for each. A folder's path ends in a slash.
 */

const CHUNK_FORMAT = 1;

export enum RecordType {
  CALL = 0,
  REQUEST = 1,
  RESULT = 2,
  FILES = 3,
}

export enum Flag {
  COMPRESSED = 1,
  OUTPUTS_EVICTED = 2,
  PURGED = 4,
  FORCED = 8,
  /** The action's exit code was not 0. */
  FAILED = 16,
}

export interface CallRecord {
  readonly start: number;
  readonly durationMs: number;
  readonly instance: string;
  readonly metadata: Uint8Array;
}

const MAX_OUTPUTS = 1000;
const MAX_PATH = 1024;
const HASH = delimitedTag(DigestSchema.field.hash);
const NEWLINE = 10;
const SPACE = 32;
const SLASH = 47;

export class ChunkWriter {
  length = 1;
  #bytes: Buffer;
  #view: DataView;

  constructor(capacity = KiB) {
    this.#bytes = Buffer.allocUnsafeSlow(capacity);
    this.#view = new DataView(this.#bytes.buffer);
    this.#bytes[0] = CHUNK_FORMAT;
  }

  get bytes(): Buffer {
    return this.#bytes.subarray(0, this.length);
  }

  call({ start, durationMs, instance, metadata }: CallRecord): void {
    const at = this.#begin(RecordType.CALL, 12);
    this.#view.setFloat64(at, start, true);
    this.#view.setFloat32(at + 8, durationMs, true);
    this.#text(instance);
    this.#field(metadata);
  }

  request({ kind, code, digest, asked = 0, sent = 0, compressed, withheld, forced, result }: CacheRequest): void {
    const hashLength = digest?.fn.hashLength ?? 0;
    const at = this.#begin(RecordType.REQUEST, 24 + hashLength);
    const bytes = this.#bytes;
    bytes[at] = kind;
    bytes[at + 1] = code;
    bytes[at + 2] =
      (compressed ? Flag.COMPRESSED : 0) |
      (withheld === 'outputs-evicted' ? Flag.OUTPUTS_EVICTED : 0) |
      (withheld === 'purged' ? Flag.PURGED : 0) |
      (forced ? Flag.FORCED : 0) |
      (result?.exitCode ? Flag.FAILED : 0);
    bytes[at + 3] = digest?.fn.value ?? 0;
    this.#view.setFloat64(at + 4, digest?.size ?? asked, true);
    this.#view.setFloat64(at + 12, sent, true);
    this.#view.setUint32(at + 20, hashLength, true);
    digest?.copyHexTo(bytes, at + 24);
    if (result) this.#result(result);
  }

  files(lines: string): void {
    this.#begin(RecordType.FILES, 0);
    this.#text(lines);
  }

  #result(result: EncodedResult): void {
    const at = this.#begin(RecordType.RESULT, 4);
    this.#view.setFloat32(at, result.executionMs, true);
    this.#field(writerOf(result));
    const lengthAt = this.#take(4);
    let room = MAX_OUTPUTS;
    for (const { contents, path } of result.files) if (room-- > 0) this.#line(findHash(contents), path);
    for (const { treeDigest, rootDirectoryDigest, path } of result.directories) {
      if (room-- > 0) this.#line(findHash(treeDigest ?? rootDirectoryDigest), path, true);
    }
    for (const { contents, path } of result.symlinks.length > 0 ? result.symlinks : result.fileSymlinks) {
      if (room-- > 0) this.#line(describeLink(contents), path);
    }
    this.#view.setUint32(lengthAt, this.length - lengthAt - 4, true);
  }

  /** Writes what `fileLine` returns, straight from a result's bytes. */
  #line(hash: Span = NOTHING, path: Span = NOTHING, isDirectory = false): void {
    const pathEnd = path.end - path.start > MAX_PATH ? cutPath(path) : path.end;
    let at = this.#take(hash.end - hash.start + pathEnd - path.start + (isDirectory ? 3 : 2));
    const target = this.#bytes;
    const source = path.bytes;
    copyBytes(hash.bytes, hash.start, hash.end, target, at);
    at += hash.end - hash.start;
    target[at++] = SPACE;
    for (let from = path.start; from < pathEnd; from++) {
      const byte = source[from] as number;
      target[at++] = byte === NEWLINE ? SPACE : byte;
    }
    if (isDirectory) target[at++] = SLASH;
    target[at] = NEWLINE;
  }

  #begin(type: RecordType, size: number): number {
    const at = this.#take(1 + size);
    this.#bytes[at] = type;
    return at + 1;
  }

  #field(bytes: Uint8Array): void {
    const at = this.#take(4 + bytes.length);
    this.#view.setUint32(at, bytes.length, true);
    this.#bytes.set(bytes, at + 4);
  }

  #text(text: string): void {
    const at = this.#take(4 + text.length * 3);
    const size = text === '' ? 0 : this.#bytes.write(text, at + 4);
    this.#view.setUint32(at, size, true);
    this.length = at + 4 + size;
  }

  #take(size: number): number {
    const at = this.length;
    this.length += size;
    if (this.length > this.#bytes.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(this.length, 2 * this.#bytes.length));
      this.#bytes.copy(larger, 0, 0, at);
      [this.#bytes, this.#view] = [larger, new DataView(larger.buffer)];
    }
    return at;
  }
}

/** Reads fields in turn, and throws a `RangeError` past the end. */
export class ChunkReader {
  readonly bytes: Buffer;
  /** Where the last text or bytes field began. It ended at `at`. */
  start = 0;
  at = 0;
  readonly #view: DataView;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    if (this.byte() !== CHUNK_FORMAT) throw new RangeError('the chunk is of another format');
  }

  get isDone(): boolean {
    return this.at === this.bytes.length;
  }

  /** Those of the last text or bytes field. */
  get contents(): Uint8Array {
    return new Uint8Array(this.bytes.buffer, this.bytes.byteOffset + this.start, this.at - this.start);
  }

  byte(): number {
    return this.#view.getUint8(this.at++);
  }

  float(): number {
    this.at += 4;
    return this.#view.getFloat32(this.at - 4, true);
  }

  double(): number {
    this.at += 8;
    return this.#view.getFloat64(this.at - 8, true);
  }

  /** Moves past a text or bytes field, which is then from `start` to `at`. */
  field(): this {
    this.start = this.at + 4;
    this.at = this.start + this.#view.getUint32(this.at, true);
    if (this.at > this.bytes.length) throw new RangeError('the chunk ends inside a field');
    return this;
  }
}

export function fileLine(hash: string, path: string): string {
  return `${hash} ${path.length > MAX_PATH || path.includes('\n') ? path.slice(0, MAX_PATH).replaceAll('\n', ' ') : path}\n`;
}

/** Hashes by path. */
export function parseFiles(lines: string): Map<string, string> {
  const pairs = lines
    .split('\n')
    .slice(0, -1)
    .map((line) => line.split(/ (.*)/s));
  return new Map(pairs.map(([hash = '', path = '']) => [path, hash]));
}

const NOTHING = spanAll(new Uint8Array(0));

function findHash(digest: Span | undefined): Span | undefined {
  return digest && findField(digest, HASH, 'action_result');
}

function describeLink(target: Span = NOTHING): Span {
  return spanAll(Buffer.from(`link:${viewSpan(target).toString().slice(0, MAX_PATH).replace(/\s/g, '_')}`));
}

/** Returns where to cut a long path so that no character is split. */
function cutPath({ bytes, start }: Span): number {
  let end = start + MAX_PATH;
  while (end > start && ((bytes[end] as number) & 0xc0) === 0x80) end--;
  return end;
}
