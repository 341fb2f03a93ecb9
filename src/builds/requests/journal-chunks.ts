import { fromBinary } from '@bufbuild/protobuf';
import { isFromScope, peekOriginInvocation } from '../../cache/services/provenance.ts';
import { type CacheRequest, RequestKind } from '../../cache/services/request-observer.ts';
import { copyBytes } from '../../lib/bytes.ts';
import { KiB } from '../../lib/units.ts';
import { DigestSchema } from '../../protocol/proto/reapi.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { type ByteSpan, delimitedTag, findField, toSpan, viewSpan } from '../../protocol/wire/field-cursor.ts';
import { formatExecutionTimes } from './execution-text.ts';

/*
 * The format of a journal chunk, which is one batch of a build's recorded cache requests. A chunk is a format byte
 * followed by records, and a record is a type byte followed by its fields. Numbers are little-endian, and a text or
 * bytes field has a 32-bit length prefix. Records are written on the cache's hot path, so fields are copied without
 * being decoded wherever possible.
 *
 *   CALL     start (f64), duration (f32), instance, encoded RequestMetadata
 *   REQUEST  kind, code, flags, digest function (u8 each), size, sent (f64 each), hash
 *   RESULT   execution time (f32), the invocation that wrote the result, files
 *   FILES    files
 *   TIMES    an execution's times, as the text that execution-text.ts describes
 *
 * A REQUEST belongs to the preceding CALL, and a RESULT or TIMES to the preceding REQUEST. `code` is a gRPC status code,
 * and `sent` is the bytes transferred. For FindMissingBlobs, `size` and `sent` count the digests asked for and missing.
 * `files` has one line, `HASH PATH`, for each file. A directory's path ends in a slash. In a result that the build
 * produced, a file's hash may be followed by `/SIZE`. A FILES record holds the names that the build's events give to blobs.
 */

const CHUNK_FORMAT = 1;

export enum JournalRecordType {
  CALL = 0,
  REQUEST = 1,
  RESULT = 2,
  FILES = 3,
  TIMES = 4,
}

/** The bits of a request's `flags`. The values are part of the stored format. */
export enum RequestFlag {
  COMPRESSED = 1,
  /** The action cache had a result, but did not serve it because one of its outputs was evicted. */
  OUTPUTS_EVICTED = 2,
  /** The action cache had a result, but an admin's rule (a purge) hid it. */
  PURGED = 4,
  /** The execution was requested with `skip_cache_lookup`. */
  FORCED = 8,
  /** The action's exit code was not 0. */
  FAILED = 16,
  /** The hit was of a result in the caller's cache scope. */
  FROM_SCOPE = 32,
}

export interface CallRecord {
  /** When the call began, in milliseconds since the Unix epoch. */
  readonly start: number;
  readonly durationMs: number;
  readonly instance: string;
  /** The call's `RequestMetadata`, still encoded. */
  readonly metadata: Uint8Array;
}

const MAX_OUTPUTS = 1000;
const MAX_PATH_LENGTH = 1024;
const HASH_TAG = delimitedTag(DigestSchema.field.hash);
const NEWLINE = 10;
const SPACE = 32;
const SLASH = 47;

/** Appends records to a chunk in memory. The buffer grows as needed, so the caller must bound `length`. */
export class JournalChunkWriter {
  /** A new chunk holds only its format byte. */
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

  writeCall({ start, durationMs, instance, metadata }: CallRecord): void {
    // The fixed-size fields are an f64 and an f32.
    const at = this.#beginRecord(JournalRecordType.CALL, 12);
    this.#view.setFloat64(at, start, true);
    this.#view.setFloat32(at + 8, durationMs, true);
    this.#writeText(instance);
    this.#writeField(metadata);
  }

  writeRequest(
    {
      kind,
      code,
      digest,
      digestCount = 0,
      sent = 0,
      compressed,
      missReason,
      skipCacheLookup,
      result,
      execution,
    }: CacheRequest,
    hasScope = false,
  ): void {
    const hashLength = digest?.fn.hashLength ?? 0;
    // Four u8 fields, two f64 fields and the hash's length prefix take 24 bytes.
    const at = this.#beginRecord(JournalRecordType.REQUEST, 24 + hashLength);
    const bytes = this.#bytes;
    bytes[at] = kind;
    bytes[at + 1] = code;
    bytes[at + 2] =
      (compressed ? RequestFlag.COMPRESSED : 0) |
      (missReason === 'outputs-evicted' ? RequestFlag.OUTPUTS_EVICTED : 0) |
      (missReason === 'purged' ? RequestFlag.PURGED : 0) |
      (skipCacheLookup ? RequestFlag.FORCED : 0) |
      (result?.exitCode ? RequestFlag.FAILED : 0) |
      (hasScope && result && kind === RequestKind.READ_RESULT && isFromScope(result) ? RequestFlag.FROM_SCOPE : 0);
    bytes[at + 3] = digest?.fn.value ?? 0;
    this.#view.setFloat64(at + 4, digest?.size ?? digestCount, true);
    this.#view.setFloat64(at + 12, sent, true);
    this.#view.setUint32(at + 20, hashLength, true);
    digest?.copyHexTo(bytes, at + 24);
    if (result) this.#writeResult(result, { isHit: kind === RequestKind.READ_RESULT });
    if (execution) {
      this.#beginRecord(JournalRecordType.TIMES, 0);
      this.#writeText(formatExecutionTimes(execution));
    }
  }

  writeFiles(lines: string): void {
    this.#beginRecord(JournalRecordType.FILES, 0);
    this.#writeText(lines);
  }

  #writeResult(result: EncodedResult, { isHit }: { isHit: boolean }): void {
    const at = this.#beginRecord(JournalRecordType.RESULT, 4);
    this.#view.setFloat32(at, result.executionMs, true);
    this.#writeField(peekOriginInvocation(result));
    // The length prefix of `files` is filled in at the end.
    const lengthAt = this.#allocate(4);
    let remaining = MAX_OUTPUTS;
    for (const { contents, path } of result.files) {
      if (remaining-- > 0) this.#writeFileLine(isHit ? findHash(contents) : describeDigest(contents), path);
    }
    for (const { treeDigest, rootDirectoryDigest, path } of result.directories) {
      const isDirectory = true;
      if (remaining-- > 0) this.#writeFileLine(findHash(treeDigest ?? rootDirectoryDigest), path, isDirectory);
    }
    // REAPI 2.1 replaced `output_file_symlinks` with `output_symlinks`. A result may list the same links in both.
    for (const { contents, path } of result.symlinks.length > 0 ? result.symlinks : result.fileSymlinks) {
      if (remaining-- > 0) this.#writeFileLine(describeLink(contents), path);
    }
    this.#view.setUint32(lengthAt, this.length - lengthAt - 4, true);
  }

  /** Writes a line in the format of `formatFileLine`, but copies it from the result's bytes to avoid making strings. */
  #writeFileLine(hash: ByteSpan = EMPTY_SPAN, path: ByteSpan = EMPTY_SPAN, isDirectory = false): void {
    const pathEnd = path.end - path.start > MAX_PATH_LENGTH ? findTruncationPoint(path) : path.end;
    // A line also has a space and a newline, and a directory's has a slash.
    let at = this.#allocate(hash.end - hash.start + pathEnd - path.start + (isDirectory ? 3 : 2));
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

  /** Writes a record's type, allocates `size` bytes after it, and returns their offset. */
  #beginRecord(type: JournalRecordType, size: number): number {
    const at = this.#allocate(1 + size);
    this.#bytes[at] = type;
    return at + 1;
  }

  #writeField(bytes: Uint8Array): void {
    const at = this.#allocate(4 + bytes.length);
    this.#view.setUint32(at, bytes.length, true);
    this.#bytes.set(bytes, at + 4);
  }

  #writeText(text: string): void {
    // A UTF-16 code unit takes at most 3 bytes in UTF-8. The unused part of the allocation is given back below.
    const at = this.#allocate(4 + text.length * 3);
    const size = text === '' ? 0 : this.#bytes.write(text, at + 4);
    this.#view.setUint32(at, size, true);
    this.length = at + 4 + size;
  }

  /** Extends the chunk by `size` bytes and returns their offset. It may replace `#bytes` and `#view`. */
  #allocate(size: number): number {
    const at = this.length;
    this.length += size;
    if (this.length > this.#bytes.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(this.length, 2 * this.#bytes.length));
      this.#bytes.copy(larger, 0, 0, at);
      this.#bytes = larger;
      this.#view = new DataView(larger.buffer);
    }
    return at;
  }
}

/** Reads a chunk's fields in order. Throws a `RangeError` for an unknown format or a read past the end. */
export class JournalChunkReader {
  readonly bytes: Buffer;
  /** After `nextField`, the field's bytes extend from `fieldStart` to `offset`. */
  fieldStart = 0;
  offset = 0;
  readonly #view: DataView;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    if (this.readByte() !== CHUNK_FORMAT) throw new RangeError('the journal chunk has an unknown format');
  }

  get isDone(): boolean {
    return this.offset === this.bytes.length;
  }

  /** A view of the field that `nextField` has just passed. */
  get fieldBytes(): Uint8Array {
    return new Uint8Array(this.bytes.buffer, this.bytes.byteOffset + this.fieldStart, this.offset - this.fieldStart);
  }

  readByte(): number {
    return this.#view.getUint8(this.offset++);
  }

  readFloat(): number {
    this.offset += 4;
    return this.#view.getFloat32(this.offset - 4, true);
  }

  readDouble(): number {
    this.offset += 8;
    return this.#view.getFloat64(this.offset - 8, true);
  }

  /** Advances past a text or bytes field, which then extends from `fieldStart` to `offset`. */
  nextField(): this {
    this.fieldStart = this.offset + 4;
    this.offset = this.fieldStart + this.#view.getUint32(this.offset, true);
    if (this.offset > this.bytes.length) throw new RangeError('the journal chunk ends inside a field');
    return this;
  }
}

/** Formats one line of a `files` field. A long path is truncated, and a newline in it becomes a space. */
export function formatFileLine(hash: string, path: string): string {
  const isPlain = path.length <= MAX_PATH_LENGTH && !path.includes('\n');
  return `${hash} ${isPlain ? path : path.slice(0, MAX_PATH_LENGTH).replaceAll('\n', ' ')}\n`;
}

/** Parses a `files` field into a map from path to hash. */
export function parseFileLines(lines: string): Map<string, string> {
  const files = parseSizedFileLines(lines);
  for (const [path, contents] of files) files.set(path, removeSize(contents));
  return files;
}

/** Parses a `files` field into a map from path to `HASH/SIZE`, or to the hash alone where the size is not given. */
export function parseSizedFileLines(lines: string): Map<string, string> {
  const files = new Map<string, string>();
  for (let start = 0, end = lines.indexOf('\n'); end >= 0; start = end + 1, end = lines.indexOf('\n', start)) {
    const space = lines.indexOf(' ', start);
    files.set(lines.slice(space + 1, end), lines.slice(start, space));
  }
  return files;
}

export function removeSize(contents: string): string {
  const slash = contents.indexOf('/');
  return slash < 0 || contents.startsWith('link:') ? contents : contents.slice(0, slash);
}

const EMPTY_SPAN = toSpan(new Uint8Array(0));

function findHash(digest: ByteSpan | undefined): ByteSpan | undefined {
  return digest && findField(digest, HASH_TAG, 'action_result');
}

/** The size lets a page fetch the file, to show how the outputs of a nondeterministic action differ. */
function describeDigest(digest: ByteSpan = EMPTY_SPAN): ByteSpan {
  const { hash, sizeBytes } = fromBinary(DigestSchema, viewSpan(digest));
  return toSpan(Buffer.from(`${hash}/${sizeBytes}`));
}

/** A symlink has no hash, so its line has `link:TARGET` in that position. */
function describeLink(target: ByteSpan = EMPTY_SPAN): ByteSpan {
  return toSpan(Buffer.from(`link:${viewSpan(target).toString().slice(0, MAX_PATH_LENGTH).replace(/\s/g, '_')}`));
}

/** Returns the offset at which to truncate a long path without splitting a UTF-8 sequence. */
function findTruncationPoint({ bytes, start }: ByteSpan): number {
  let end = start + MAX_PATH_LENGTH;
  // A byte of the form 10xxxxxx continues a sequence.
  while (end > start && ((bytes[end] as number) & 0xc0) === 0x80) end--;
  return end;
}
