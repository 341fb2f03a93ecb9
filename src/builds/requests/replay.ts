import { RequestKind } from '../../cache/services/request-observer.ts';
import { forEachRangeYielding, yieldIfDue } from '../../lib/async/yield.ts';
import { asBuffer } from '../../lib/bytes.ts';
import { RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { peekField } from '../../protocol/wire/field-cursor.ts';
import { JournalChunkReader, JournalRecordType } from './journal-chunks.ts';
import { isActionRequest, type RequestScope, type RequestTable } from './table.ts';
import type { TextPool } from './text-pool.ts';

/*
 * Replays journal chunks, which are batches of a build's recorded cache requests, into a `RequestTable`.
 * journal-chunks.ts describes the records. A text column holds ids in the table's `TextPool`, where 0 means empty.
 */

const NEWLINE = 10;
const SPACE = 32;
const SLASH = 47;
const DIGIT_0 = 48;
const DIGIT_9 = 57;
const MAX_LABEL_LENGTH = 1024;
const RECORDS_PER_STEP = 512;
/** When an action gives another name to a blob that has one, only about this many of its latest requests may get it. */
const MAX_ROWS_RENAMED_PER_BLOB = 64;
/** The action id that goes with file names from build events, which belong to no action. */
const NO_ACTION = 0;

/** The column values that all requests of one call share. */
type CallColumns = Record<'start' | 'duration' | 'instance' | 'target' | 'mnemonic' | 'action', number>;

const NO_CALL: CallColumns = { start: 0, duration: 0, instance: 0, target: 0, mnemonic: 0, action: NO_ACTION };
/** The bytes that a record's fixed-size fields take. They come before its other fields. */
const FIXED_SIZES = { call: 12, request: 20, result: 4 };

const { actionId, targetId, actionMnemonic } = RequestMetadataSchema.field;

/** Adds a chunk's requests to a table. */
export async function replayChunk(table: RequestTable, chunk: Uint8Array, scope: RequestScope = 'all'): Promise<void> {
  const { columns, texts } = table;
  // `reader.nextField()` returns the reader itself, with the field's bytes between `fieldStart` and `offset`.
  const internField = ({ bytes, fieldStart, offset }: JournalChunkReader): number =>
    texts.intern(bytes, fieldStart, offset);
  let callOffset: number | undefined;
  let call: CallColumns | undefined;
  /** The latest request's row, unless it was left out. */
  let row: number | undefined;
  // A call is read only when one of its requests is wanted.
  const readCall = (reader: JournalChunkReader): CallColumns => {
    if (callOffset === undefined) return NO_CALL;
    const { offset } = reader;
    reader.offset = callOffset;
    const start = reader.readDouble();
    const duration = reader.readFloat();
    const instance = internField(reader.nextField());
    const metadata = reader.nextField().fieldBytes;
    reader.offset = offset;
    const target = internMetadataField(metadata, targetId, texts);
    const mnemonic = internMetadataField(metadata, actionMnemonic, texts);
    const action = scope === 'all' ? internMetadataField(metadata, actionId, texts) : NO_ACTION;
    return { start, duration, instance, target, mnemonic, action };
  };
  await forEachRecord(chunk, (type, reader) => {
    if (type === JournalRecordType.CALL) {
      call = undefined;
      callOffset = reader.offset;
      reader.offset += FIXED_SIZES.call;
      reader.nextField().nextField();
    } else if (type === JournalRecordType.REQUEST) {
      if (scope === 'actions' && !isActionRequest(reader.bytes[reader.offset] as number)) {
        row = undefined;
        reader.offset += FIXED_SIZES.request;
        reader.nextField();
        return;
      }
      call ??= readCall(reader);
      row = table.addRow();
      // `code` is the gRPC status, `fn` the digest function, `size` the digest's, and `sent` the bytes transferred.
      columns.kind[row] = reader.readByte();
      columns.code[row] = reader.readByte();
      columns.flags[row] = reader.readByte();
      columns.fn[row] = reader.readByte();
      columns.size[row] = reader.readDouble();
      columns.sent[row] = reader.readDouble();
      columns.hash[row] = internField(reader.nextField());
      columns.start[row] = call.start;
      columns.duration[row] = call.duration;
      columns.instance[row] = call.instance;
      columns.target[row] = call.target;
      columns.mnemonic[row] = call.mnemonic;
      columns.action[row] = call.action;
    } else if (type === JournalRecordType.RESULT) {
      // The record has the action's execution time, which a hit saves, and the invocation that wrote the result.
      const savedMs = reader.readFloat();
      const origin = internField(reader.nextField());
      const { bytes, fieldStart, offset } = reader.nextField();
      if (row === undefined) return;
      // The request is named after the result's first output. The field has one line, `HASH PATH`, for each output.
      if (offset > fieldStart)
        columns.name[row] = texts.intern(
          bytes,
          bytes.indexOf(SPACE, fieldStart) + 1,
          bytes.indexOf(NEWLINE, fieldStart),
        );
      if (columns.kind[row] === RequestKind.READ_RESULT) {
        columns.saved[row] = savedMs;
        columns.origin[row] = origin;
      } else {
        columns.outputs[row] = internField(reader);
      }
    } else if (type === JournalRecordType.TIMES) {
      const times = internField(reader.nextField());
      if (row !== undefined) columns.execution[row] = times;
    } else {
      // A FILES record is only of use to `nameBlobs`.
      reader.nextField();
    }
  });
}

/**
 * Gives file names to a table's blob requests, from the results and build events in `chunks`. Most outputs are never
 * requested, so this is a second pass, after `replayChunk`, that interns only the names that some request needs.
 */
export async function nameBlobs(table: RequestTable, chunks: AsyncIterable<Uint8Array>): Promise<void> {
  const { columns, texts, length } = table;
  // Link the unnamed rows of each hash into a list that starts at `latest[hash]` and continues through `previous[row]`.
  // A link is a row number plus one, so that 0 ends the list.
  const latest = new Uint32Array(texts.count);
  const previous = new Uint32Array(length);
  let hasUnnamed = false;
  await forEachRangeYielding(length, (start, end) => {
    for (let row = start; row < end; row++) {
      // READ_BLOB and WRITE_BLOB are the two lowest kinds.
      if ((columns.kind[row] as number) > RequestKind.WRITE_BLOB || columns.name[row] !== 0) continue;
      const hash = columns.hash[row] as number;
      previous[row] = latest[hash] as number;
      latest[hash] = row + 1;
      hasUnnamed = true;
    }
  });
  if (!hasUnnamed) return;
  const applyNames = ({ bytes, fieldStart, offset: end }: JournalChunkReader, action: number): void => {
    for (let at = fieldStart; at < end; at = bytes.indexOf(NEWLINE, at) + 1 || end) {
      const space = bytes.indexOf(SPACE, at);
      const hash = texts.find(bytes, at, findHashEnd(bytes, at, space));
      if (hash === 0 || !latest[hash]) continue;
      const path = texts.intern(bytes, space + 1, bytes.indexOf(NEWLINE, at));
      // One blob may have several names. A row gets the name that its own action gives, or else the first name seen.
      const isNamed = columns.name[(latest[hash] as number) - 1] !== 0;
      for (
        let link = latest[hash] as number, steps = 0;
        link !== 0 && !(isNamed && steps++ > MAX_ROWS_RENAMED_PER_BLOB);
        link = previous[link - 1] as number
      ) {
        if (!isNamed || (action !== NO_ACTION && columns.action[link - 1] === action)) columns.name[link - 1] = path;
      }
    }
  };
  for await (const chunk of chunks) {
    let metadata: Uint8Array = new Uint8Array(0);
    // Each branch skips the record's fixed-size fields, and then reads past its variable-size ones.
    await forEachRecord(chunk, (type, reader) => {
      if (type === JournalRecordType.CALL) {
        reader.offset += FIXED_SIZES.call;
        metadata = reader.nextField().nextField().fieldBytes;
      } else if (type === JournalRecordType.REQUEST) {
        reader.offset += FIXED_SIZES.request;
        reader.nextField();
      } else if (type === JournalRecordType.RESULT) {
        reader.offset += FIXED_SIZES.result;
        applyNames(reader.nextField().nextField(), internMetadataField(metadata, actionId, texts));
      } else if (type === JournalRecordType.TIMES) reader.nextField();
      else applyNames(reader.nextField(), NO_ACTION);
    });
  }
}

/**
 * Calls `read` for each record, and `read` must consume the record's fields. A chunk that a power failure has truncated
 * just ends early.
 */
async function forEachRecord(
  chunk: Uint8Array,
  read: (type: JournalRecordType, reader: JournalChunkReader) => void,
): Promise<void> {
  try {
    for (const reader = new JournalChunkReader(asBuffer(chunk)); !reader.isDone; await yieldIfDue()) {
      for (let count = 0; count < RECORDS_PER_STEP && !reader.isDone; count++) read(reader.readByte(), reader);
    }
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
}

/** Returns where the hash ends in `HASH` or `HASH/SIZE`. */
function findHashEnd(bytes: Uint8Array, start: number, end: number): number {
  let at = end - 1;
  while (at > start && (bytes[at] as number) >= DIGIT_0 && (bytes[at] as number) <= DIGIT_9) at--;
  return bytes[at] === SLASH ? at : end;
}

function internMetadataField(metadata: Uint8Array, { number }: { number: number }, texts: TextPool): number {
  const label = peekField(metadata, number);
  return texts.intern(label, 0, Math.min(label.length, MAX_LABEL_LENGTH));
}
