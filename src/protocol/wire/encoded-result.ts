import { toBinary } from '@bufbuild/protobuf';
import {
  type ActionResult,
  ActionResultSchema,
  ExecutedActionMetadataSchema,
  OutputDirectorySchema,
  OutputFileSchema,
  OutputSymlinkSchema,
} from '../proto/reapi.ts';
import { type ByteSpan, delimitedTag, FieldCursor, toSpan, varintTag } from './field-cursor.ts';
import { decodeMessage } from './messages.ts';

/** An output file or symlink. `contents` is a file's encoded `Digest`, or a symlink's target. */
export interface EncodedOutput {
  readonly path: ByteSpan | undefined;
  readonly contents: ByteSpan | undefined;
}

export interface EncodedOutputDirectory {
  readonly path: ByteSpan | undefined;
  readonly treeDigest: ByteSpan | undefined;
  readonly rootDirectoryDigest: ByteSpan | undefined;
}

/**
 * Kiln stores an `EntryOrigin`, which records who wrote a result, in this field of the `ActionResult`. REAPI does not
 * define the field. Its number is part of the stored format.
 */
export const ORIGIN_FIELD = 2001;

/** This names the message in the error for malformed bytes. */
const NAME = 'action_result';
const { field: fields } = ActionResultSchema;
/* A tag is the number that precedes a field on the wire. It combines the field's number and its wire type. */
const RESULT = {
  file: delimitedTag(fields.outputFiles),
  directory: delimitedTag(fields.outputDirectories),
  symlink: delimitedTag(fields.outputSymlinks),
  fileSymlink: delimitedTag(fields.outputFileSymlinks),
  exitCode: varintTag(fields.exitCode),
  stdoutDigest: delimitedTag(fields.stdoutDigest),
  stderrDigest: delimitedTag(fields.stderrDigest),
  metadata: delimitedTag(fields.executionMetadata),
  origin: delimitedTag({ number: ORIGIN_FIELD }),
};
/** Every kind of output has its path in the same field. */
const PATH = delimitedTag(OutputFileSchema.field.path);
const FILE_DIGEST = delimitedTag(OutputFileSchema.field.digest);
const LINK_TARGET = delimitedTag(OutputSymlinkSchema.field.target);
const TREE_DIGEST = delimitedTag(OutputDirectorySchema.field.treeDigest);
const ROOT_DIGEST = delimitedTag(OutputDirectorySchema.field.rootDirectoryDigest);
const TIMES = {
  workerStart: delimitedTag(ExecutedActionMetadataSchema.field.workerStartTimestamp),
  workerEnd: delimitedTag(ExecutedActionMetadataSchema.field.workerCompletedTimestamp),
  executionStart: delimitedTag(ExecutedActionMetadataSchema.field.executionStartTimestamp),
  executionEnd: delimitedTag(ExecutedActionMetadataSchema.field.executionCompletedTimestamp),
};
/** These are the fields of `google.protobuf.Timestamp`. */
const SECONDS = varintTag({ number: 1 });
const NANOS = varintTag({ number: 2 });

/**
 * An `ActionResult` in its encoded form, as it is stored and sent. One pass over the bytes locates everything that is
 * needed to check a cache hit's outputs and to record it, so a hit need not be fully decoded. `message` has the rest.
 */
export class EncodedResult {
  readonly bytes: Uint8Array;
  readonly exitCode: number = 0;
  readonly files: EncodedOutput[] = [];
  readonly directories: EncodedOutputDirectory[] = [];
  readonly symlinks: EncodedOutput[] = [];
  /** These are the symlinks in `output_file_symlinks`, which clients used before REAPI 2.1. */
  readonly fileSymlinks: EncodedOutput[] = [];
  readonly stdoutDigest: ByteSpan | undefined;
  readonly stderrDigest: ByteSpan | undefined;
  /** An encoded `EntryOrigin`. It is absent if a program other than Kiln stored the result. */
  readonly origin: ByteSpan | undefined;
  readonly #originFieldStart: number = 0;
  readonly #metadata: ByteSpan | undefined;
  #message: ActionResult | undefined;
  #executionMs: number | undefined;

  static encode(message: ActionResult): EncodedResult {
    return new EncodedResult(toBinary(ActionResultSchema, message), message);
  }

  /** Throws INVALID_ARGUMENT if the result or an output is malformed. Pass `message` if it is already decoded. */
  constructor(bytes: Uint8Array, message?: ActionResult) {
    this.bytes = bytes;
    this.#message = message;
    for (const field = new FieldCursor(toSpan(bytes), NAME); field.next(); ) {
      // `span` returns the position of the field's contents, and `enter` returns a cursor over them.
      const { tag } = field;
      if (tag === RESULT.file) this.files.push(readOutput(field.enter(), FILE_DIGEST));
      else if (tag === RESULT.directory) this.directories.push(readOutputDirectory(field.enter()));
      else if (tag === RESULT.symlink) this.symlinks.push(readOutput(field.enter(), LINK_TARGET));
      else if (tag === RESULT.fileSymlink) this.fileSymlinks.push(readOutput(field.enter(), LINK_TARGET));
      else if (tag === RESULT.exitCode) this.exitCode = field.int32();
      else if (tag === RESULT.stdoutDigest) this.stdoutDigest = field.span();
      else if (tag === RESULT.stderrDigest) this.stderrDigest = field.span();
      else if (tag === RESULT.metadata) this.#metadata = field.span();
      else if (tag === RESULT.origin) {
        this.origin = field.span();
        this.#originFieldStart = field.fieldStart;
      }
    }
  }

  /** The fully decoded result. All callers share it, so they must not modify it. */
  get message(): ActionResult {
    this.#message ??= decodeMessage(ActionResultSchema, this.bytes, NAME);
    return this.#message;
  }

  /** The bytes to send to a client. Kiln writes the origin last, so removing it seldom needs a copy. */
  get bytesWithoutOrigin(): Uint8Array {
    if (!this.origin) return this.bytes;
    const before = this.bytes.subarray(0, this.#originFieldStart);
    return this.origin.end === this.bytes.length
      ? before
      : Buffer.concat([before, this.bytes.subarray(this.origin.end)]);
  }

  /**
   * How long the action ran, in milliseconds. Where an execution timestamp is missing, the worker's timestamp is used
   * instead. The duration is 0 if the result has neither.
   */
  get executionMs(): number {
    this.#executionMs ??= this.#readExecutionMs();
    return this.#executionMs;
  }

  #readExecutionMs(): number {
    if (!this.#metadata) return 0;
    let start: number | undefined;
    let end: number | undefined;
    for (const field = new FieldCursor(this.#metadata, NAME); field.next(); ) {
      if (field.tag === TIMES.executionStart) start = readTimestamp(field.enter());
      else if (field.tag === TIMES.executionEnd) end = readTimestamp(field.enter());
      else if (field.tag === TIMES.workerStart) start ??= readTimestamp(field.enter());
      else if (field.tag === TIMES.workerEnd) end ??= readTimestamp(field.enter());
    }
    return start === undefined || end === undefined ? 0 : Math.max(0, end - start);
  }
}

function readOutput(field: FieldCursor, contentsTag: number): EncodedOutput {
  let path: ByteSpan | undefined;
  let contents: ByteSpan | undefined;
  while (field.next()) {
    if (field.tag === PATH) path = field.span();
    else if (field.tag === contentsTag) contents = field.span();
  }
  return { path, contents };
}

function readOutputDirectory(field: FieldCursor): EncodedOutputDirectory {
  let path: ByteSpan | undefined;
  let treeDigest: ByteSpan | undefined;
  let rootDirectoryDigest: ByteSpan | undefined;
  while (field.next()) {
    if (field.tag === PATH) path = field.span();
    else if (field.tag === TREE_DIGEST) treeDigest = field.span();
    else if (field.tag === ROOT_DIGEST) rootDirectoryDigest = field.span();
  }
  return { path, treeDigest, rootDirectoryDigest };
}

/** Returns a `Timestamp` in milliseconds since the Unix epoch. */
function readTimestamp(field: FieldCursor): number {
  let ms = 0;
  while (field.next()) {
    // `field.value` avoids a BigInt, but is wrong for a negative or huge number of seconds.
    if (field.tag === SECONDS) ms += 1000 * (field.value < 2 ** 53 ? field.value : Number(field.int64()));
    else if (field.tag === NANOS) ms += Math.round(field.int32() / 1e6);
  }
  return ms;
}
