import { RequestKind } from '../../cache/services/request-observer.ts';
import { forEachRangeYielding, yieldIfDue } from '../../lib/async/yield.ts';
import { asBuffer } from '../../lib/bytes.ts';
import { RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { peekField } from '../../protocol/wire/field-cursor.ts';
import { JournalChunkReader, JournalRecordType } from './journal-chunks.ts';
import type { RequestTable } from './table.ts';
import type { TextPool } from './text-pool.ts';

const [NEWLINE, SPACE] = [10, 32];
const MAX_LABEL_LENGTH = 1024;
const RECORDS_PER_STEP = 512;
/** Of the requests for one blob, this many are given their own action's name for it. */
const MAX_ROWS_RENAMED_PER_BLOB = 64;

type CallColumns = Record<'start' | 'duration' | 'instance' | 'target' | 'mnemonic' | 'action', number>;

const { actionId, targetId, actionMnemonic } = RequestMetadataSchema.field;

/** Adds a chunk's requests to a table whose index of texts is open. */
export async function replayChunk(table: RequestTable, chunk: Uint8Array): Promise<void> {
  const { columns, texts } = table;
  const internField = ({ bytes, fieldStart, offset }: JournalChunkReader): number =>
    texts.intern(bytes, fieldStart, offset);
  let call: CallColumns = { start: 0, duration: 0, instance: 0, target: 0, mnemonic: 0, action: 0 };
  let row = 0;
  await forEachRecord(chunk, (type, reader) => {
    if (type === JournalRecordType.CALL) {
      const [start, duration, instance] = [reader.readDouble(), reader.readFloat(), internField(reader.nextField())];
      const metadata = reader.nextField().fieldBytes;
      const [target, mnemonic] = [
        internMetadataField(metadata, targetId, texts),
        internMetadataField(metadata, actionMnemonic, texts),
      ];
      call = { start, duration, instance, target, mnemonic, action: internMetadataField(metadata, actionId, texts) };
    } else if (type === JournalRecordType.REQUEST) {
      row = table.addRow();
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
      const isHit = columns.kind[row] === RequestKind.READ_RESULT;
      const [savedMs, origin] = [reader.readFloat(), internField(reader.nextField())];
      const { bytes, fieldStart, offset } = reader.nextField();
      if (offset > fieldStart)
        columns.name[row] = texts.intern(
          bytes,
          bytes.indexOf(SPACE, fieldStart) + 1,
          bytes.indexOf(NEWLINE, fieldStart),
        );
      if (isHit) [columns.saved[row], columns.origin[row]] = [savedMs, origin];
      else columns.outputs[row] = internField(reader);
    } else reader.nextField();
  });
}

/**
 * Names the blobs of a table by the results and the events in `chunks`. Most outputs are never asked for, so this comes
 * once the requests are in, and keeps only the names that one of them needs.
 */
export async function nameBlobs(table: RequestTable, chunks: AsyncIterable<Uint8Array>): Promise<void> {
  const { columns, texts, length } = table;
  // The nameless rows of each hash, as a chain from the latest. Each link is a row's number plus one.
  const [latest, previous] = [new Uint32Array(texts.count), new Uint32Array(length)];
  let hasUnnamed = false;
  await forEachRangeYielding(length, (start, end) => {
    for (let row = start; row < end; row++) {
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
      const hash = texts.find(bytes, at, space);
      if (hash === 0 || !latest[hash]) continue;
      const path = texts.intern(bytes, space + 1, bytes.indexOf(NEWLINE, at));
      // Contents may have several names. A row takes the one that its own action gives, or failing that the first.
      const isNamed = columns.name[(latest[hash] as number) - 1] !== 0;
      for (
        let link = latest[hash] as number, steps = 0;
        link !== 0 && !(isNamed && steps++ > MAX_ROWS_RENAMED_PER_BLOB);
        link = previous[link - 1] as number
      ) {
        if (!isNamed || (action !== 0 && columns.action[link - 1] === action)) columns.name[link - 1] = path;
      }
    }
  };
  for await (const chunk of chunks) {
    let metadata: Uint8Array = new Uint8Array(0);
    await forEachRecord(chunk, (type, reader) => {
      if (type === JournalRecordType.CALL) {
        reader.offset += 12;
        metadata = reader.nextField().nextField().fieldBytes;
      } else if (type === JournalRecordType.REQUEST) {
        reader.offset += 20;
        reader.nextField();
      } else if (type === JournalRecordType.RESULT) {
        reader.offset += 4;
        applyNames(reader.nextField().nextField(), internMetadataField(metadata, actionId, texts));
      } else applyNames(reader.nextField(), 0);
    });
  }
}

/** A chunk that a power cut left short gives the records that it has. */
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

function internMetadataField(metadata: Uint8Array, { number }: { number: number }, texts: TextPool): number {
  const label = peekField(metadata, number);
  return texts.intern(label, 0, Math.min(label.length, MAX_LABEL_LENGTH));
}
