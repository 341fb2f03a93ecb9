import { join } from 'node:path';
import { syncDirectory } from '../../../../lib/fs/files.ts';
import type { Logger } from '../../../../lib/telemetry/log.ts';
import { KiB, MiB } from '../../../../lib/units.ts';
import { CHECKPOINT_FILE, FILES_DIRECTORY, LOG_DIRECTORY } from '../format.ts';
import type { ValueIndex } from '../index/value-index.ts';
import { LogReader } from '../log/log-reader.ts';
import { LogWriter } from '../log/log-writer.ts';
import { LogSegments } from '../log/segments.ts';
import { ValueFiles } from '../value-files.ts';
import { Checkpointer } from './checkpointer.ts';
import { EngineWriter } from './engine-writer.ts';
import { FileJanitor } from './file-janitor.ts';
import { type RecoveryResult, recoverIndex } from './recovery.ts';

/**
 * A store's index, log and files after recovery. It has no eviction, no periodic tasks and no size limit: a serving
 * store adds those, while `kiln store check` and the format upgrade use it as it is.
 */
export interface StoreState extends AsyncDisposable {
  readonly recovered: RecoveryResult;
  readonly index: ValueIndex;
  readonly segments: LogSegments;
  readonly segmentSize: number;
  readonly reader: LogReader;
  readonly writer: LogWriter;
  /** The files of the values that are too large for the log. */
  readonly files: ValueFiles;
  /** Deletes the files that are not in the index. */
  readonly janitor: FileJanitor;
  /** Adds and removes values, keeping the index in step with the log. `writer` only appends records. */
  readonly engineWriter: EngineWriter;
  /** Writes snapshots of the index. */
  readonly checkpointer: Checkpointer;
}

export interface StoreStateOptions {
  /** The store's approximate size, which determines the size of new segments. */
  readonly capacity: number;
  readonly log: Logger;
}

/* Eviction frees one segment at a time, so a segment must be a small part of the store. */
const SEGMENTS_PER_STORE = 128;
const MIN_SEGMENT_SIZE = 128 * KiB;
const MAX_SEGMENT_SIZE = 32 * MiB;

/** Opens a store's files and recovers its index. The caller must hold the directory's lock. */
export async function openStoreState(path: string, { capacity, log }: StoreStateOptions): Promise<StoreState> {
  const files = new ValueFiles(join(path, FILES_DIRECTORY));
  await files.createDirectories();
  const segments = await LogSegments.open(join(path, LOG_DIRECTORY));
  await syncDirectory(path);
  const checkpointPath = join(path, CHECKPOINT_FILE);
  const recovered = await recoverIndex(checkpointPath, segments);
  const { index } = recovered;
  const segmentSize = Math.min(MAX_SEGMENT_SIZE, Math.max(MIN_SEGMENT_SIZE, Math.floor(capacity / SEGMENTS_PER_STORE)));
  const reader = new LogReader(segments);
  const writer = new LogWriter(segments, segmentSize);
  const janitor = new FileJanitor(files, log);
  const engineWriter = new EngineWriter({ index, reader, writer, janitor });
  return {
    recovered,
    index,
    segments,
    segmentSize,
    reader,
    writer,
    files,
    janitor,
    engineWriter,
    checkpointer: new Checkpointer({ path: checkpointPath, capacity, recovered, writer }),
    async [Symbol.asyncDispose]() {
      // The reader is closed last, even after a failure. Writes that are still in progress use it to find the files of
      // the values that they replace.
      using _reader = reader;
      await writer[Symbol.asyncDispose]();
      await engineWriter.idle();
    },
  };
}
