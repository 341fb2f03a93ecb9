import { RequestKind } from '../../cache/services/witness.ts';
import { inSteps, pace } from '../../lib/async/pace.ts';
import { asBuffer } from '../../lib/bytes.ts';
import { RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { peekField } from '../../protocol/wire/field-cursor.ts';
import { ChunkReader, RecordType } from './chunks.ts';
import type { RequestTable } from './table.ts';
import type { TextPool } from './text-pool.ts';

const [NEWLINE, SPACE] = [10, 32];
const MAX_LABEL = 1024;
const RECORDS_PER_STEP = 512;
/** Of the requests for one blob, this many are given their own action's name for it. */
const MAX_NAMESAKES = 64;

type Context = Record<'start' | 'duration' | 'instance' | 'target' | 'mnemonic' | 'action', number>;

const { actionId, targetId, actionMnemonic } = RequestMetadataSchema.field;

/** Adds a chunk's requests to a table whose index of texts is open. */
export async function addRequests(table: RequestTable, chunk: Uint8Array): Promise<void> {
  const { columns, texts } = table;
  const textOf = ({ bytes, start, at }: ChunkReader): number => texts.add(bytes, start, at);
  let call: Context = { start: 0, duration: 0, instance: 0, target: 0, mnemonic: 0, action: 0 };
  let row = 0;
  await eachRecord(chunk, (type, reader) => {
    if (type === RecordType.CALL) {
      const [start, duration, instance] = [reader.double(), reader.float(), textOf(reader.field())];
      const metadata = reader.field().contents;
      const [target, mnemonic] = [labelIn(metadata, targetId, texts), labelIn(metadata, actionMnemonic, texts)];
      call = { start, duration, instance, target, mnemonic, action: labelIn(metadata, actionId, texts) };
    } else if (type === RecordType.REQUEST) {
      row = table.addRow();
      columns.kind[row] = reader.byte();
      columns.code[row] = reader.byte();
      columns.flags[row] = reader.byte();
      columns.fn[row] = reader.byte();
      columns.size[row] = reader.double();
      columns.sent[row] = reader.double();
      columns.hash[row] = textOf(reader.field());
      columns.start[row] = call.start;
      columns.duration[row] = call.duration;
      columns.instance[row] = call.instance;
      columns.target[row] = call.target;
      columns.mnemonic[row] = call.mnemonic;
      columns.action[row] = call.action;
    } else if (type === RecordType.RESULT) {
      const isHit = columns.kind[row] === RequestKind.READ_RESULT;
      const [savedMs, origin] = [reader.float(), textOf(reader.field())];
      const { bytes, start, at } = reader.field();
      if (at > start)
        columns.name[row] = texts.add(bytes, bytes.indexOf(SPACE, start) + 1, bytes.indexOf(NEWLINE, start));
      if (isHit) [columns.saved[row], columns.origin[row]] = [savedMs, origin];
      else columns.outputs[row] = textOf(reader);
    } else reader.field();
  });
}

/**
 * Names the blobs of a table by the results and the events in `chunks`. Most outputs are never asked for, so this comes
 * once the requests are in, and keeps only the names that one of them needs.
 */
export async function nameBlobs(table: RequestTable, chunks: AsyncIterable<Uint8Array>): Promise<void> {
  const { columns, texts, length } = table;
  // The nameless rows of each hash, as a chain from the latest. Each link is a row's number plus one.
  const [latest, earlier] = [new Uint32Array(texts.count), new Uint32Array(length)];
  let lacksNames = false;
  await inSteps(length, (start, end) => {
    for (let row = start; row < end; row++) {
      if ((columns.kind[row] as number) > RequestKind.WRITE_BLOB || columns.name[row] !== 0) continue;
      const hash = columns.hash[row] as number;
      earlier[row] = latest[hash] as number;
      latest[hash] = row + 1;
      lacksNames = true;
    }
  });
  if (!lacksNames) return;
  const name = ({ bytes, start, at: end }: ChunkReader, action: number): void => {
    for (let at = start; at < end; at = bytes.indexOf(NEWLINE, at) + 1 || end) {
      const space = bytes.indexOf(SPACE, at);
      const hash = texts.find(bytes, at, space);
      if (hash === 0 || !latest[hash]) continue;
      const path = texts.add(bytes, space + 1, bytes.indexOf(NEWLINE, at));
      // Contents may have several names. A row takes the one that its own action gives, or failing that the first.
      const isNamed = columns.name[(latest[hash] as number) - 1] !== 0;
      for (
        let link = latest[hash] as number, steps = 0;
        link !== 0 && !(isNamed && steps++ > MAX_NAMESAKES);
        link = earlier[link - 1] as number
      ) {
        if (!isNamed || (action !== 0 && columns.action[link - 1] === action)) columns.name[link - 1] = path;
      }
    }
  };
  for await (const chunk of chunks) {
    let metadata: Uint8Array = new Uint8Array(0);
    await eachRecord(chunk, (type, reader) => {
      if (type === RecordType.CALL) {
        reader.at += 12;
        metadata = reader.field().field().contents;
      } else if (type === RecordType.REQUEST) {
        reader.at += 20;
        reader.field();
      } else if (type === RecordType.RESULT) {
        reader.at += 4;
        name(reader.field().field(), labelIn(metadata, actionId, texts));
      } else name(reader.field(), 0);
    });
  }
}

/** A chunk that a power cut left short gives the records that it has. */
async function eachRecord(chunk: Uint8Array, read: (type: RecordType, reader: ChunkReader) => void): Promise<void> {
  try {
    for (const reader = new ChunkReader(asBuffer(chunk)); !reader.isDone; await pace()) {
      for (let count = 0; count < RECORDS_PER_STEP && !reader.isDone; count++) read(reader.byte(), reader);
    }
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
}

function labelIn(metadata: Uint8Array, { number }: { number: number }, texts: TextPool): number {
  const label = peekField(metadata, number);
  return texts.add(label, 0, Math.min(label.length, MAX_LABEL));
}
