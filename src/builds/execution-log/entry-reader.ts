import { quote } from '../../lib/errors.ts';
import { findDigestFunction } from '../../protocol/digest-function.ts';
import { type ByteSpan, FieldCursor } from '../../protocol/wire/field-cursor.ts';
import { CommandReader } from './command-reader.ts';
import type { IndexWriter } from './index-writer.ts';
import { InputReader } from './input-reader.ts';
import { createDamagedLogError, createFixedLimitError, UnusableLogError } from './log-errors.ts';
import { NodeKind, SpawnFlag, SpawnWord } from './log-index.ts';
import { decodeLogText } from './log-text.ts';
import {
  ENTRY_TAGS,
  getFieldNumber,
  INVOCATION_TAGS,
  LAST_ID_FIELD,
  METRICS_TAGS,
  MISSING_OUTPUT_TAG,
  PAIR_TAGS,
  SPAWN_TAGS,
  TIME_TAGS,
} from './spawn-proto.ts';

const MAX_SPAWNS = 500_000;
const MAX_SHARED_LISTS = 1000;
const MAX_SHARED_LIST_LENGTH = 1000;
const MAX_WORD = 2 ** 32 - 1;

/** Adds the entries of a log to an index, one at a time. It skips the entries and fields that it does not know. */
export class EntryReader {
  readonly #writer: IndexWriter;
  readonly #inputs: InputReader;
  readonly #commands: CommandReader;
  readonly #sharedLists = new Map<string, number>();
  #hasInvocation = false;
  #spawnCount = 0;

  constructor(writer: IndexWriter) {
    this.#writer = writer;
    this.#inputs = new InputReader(writer);
    this.#commands = new CommandReader(writer);
  }

  read(entry: ByteSpan): void {
    let id = 0;
    let node = 0;
    for (const field = new FieldCursor(entry, 'an entry'); field.next(); ) {
      if (field.tag === ENTRY_TAGS.id) id = field.value;
      else if (this.#hasInvocation) node = this.#readPayload(field) || node;
      else if (field.tag === ENTRY_TAGS.invocation) this.#readInvocation(field);
      else break;
    }
    if (!this.#hasInvocation) throw createDamagedLogError('it does not start with an invocation');
    if (id !== 0 && node !== 0) this.#inputs.setNode(id, node);
  }

  /** Returns the node by which later entries may refer to this one, or 0. */
  #readPayload(field: FieldCursor): number {
    const inputs = this.#inputs;
    switch (field.tag) {
      case ENTRY_TAGS.file:
        return inputs.readFile(field);
      case ENTRY_TAGS.inputSet:
        return inputs.readInputSet(field);
      case ENTRY_TAGS.spawn:
        this.#readSpawn(field);
        return 0;
      case ENTRY_TAGS.directory:
        return inputs.readDirectory(field);
      case ENTRY_TAGS.symlink:
        return inputs.readLink(field, NodeKind.SYMLINK);
      case ENTRY_TAGS.symlinkAction:
        inputs.readLink(field, NodeKind.SYMLINK_ACTION);
        return 0;
      case ENTRY_TAGS.symlinkEntrySet:
        return inputs.readSymlinkEntrySet(field);
      case ENTRY_TAGS.runfilesTree:
        return inputs.readRunfilesTree(field);
      case ENTRY_TAGS.invocation:
        throw createDamagedLogError('it holds more than one invocation');
      default:
        return 0;
    }
  }

  #readInvocation(message: FieldCursor): void {
    const { settings } = this.#writer.index;
    this.#hasInvocation = true;
    for (const field = message.enter(); field.next(); ) {
      if (field.tag === INVOCATION_TAGS.workspaceDirectory)
        settings.workspaceDirectory = decodeLogText(field).slice(0, 255);
      if (field.tag === INVOCATION_TAGS.siblingLayout) settings.hasSiblingLayout = field.value !== 0;
      if (field.tag !== INVOCATION_TAGS.hashFunction) continue;
      const name = decodeLogText(field);
      const fn = findDigestFunction(name.replace('-', '').toLowerCase());
      if (!fn) {
        throw new UnusableLogError(
          `uses the hash function ${quote(name)}, which Kiln does not know. Start Bazel with --digest_function=sha256.`,
        );
      }
      settings.fn = fn;
    }
  }

  #readSpawn(message: FieldCursor): void {
    if (++this.#spawnCount > MAX_SPAWNS) throw createFixedLimitError(`over ${MAX_SPAWNS} spawns`);
    const writer = this.#writer;
    const words = new Array<number>(SpawnWord.RUN_MS + 1).fill(0);
    const args: number[] = [];
    const env: number[] = [];
    const platform: number[] = [];
    const outputs: number[] = [];
    let flags = 0;
    let isCacheable = false;
    let isRemoteCacheable = false;
    for (const field = message.enter(); field.next(); ) {
      const { tag, value } = field;
      if (tag === SPAWN_TAGS.argument) this.#commands.addArgument(args, field);
      else if (tag === SPAWN_TAGS.variable) this.#commands.addVariable(env, field);
      else if (tag === SPAWN_TAGS.output) this.#addOutput(outputs, field);
      else if (tag === SPAWN_TAGS.platform) this.#addProperties(platform, field);
      else if (tag === SPAWN_TAGS.inputSet) words[SpawnWord.INPUTS] = this.#inputs.getNode(value);
      else if (tag === SPAWN_TAGS.target) words[SpawnWord.TARGET] = writer.intern(field);
      else if (tag === SPAWN_TAGS.mnemonic) words[SpawnWord.MNEMONIC] = writer.intern(field);
      else if (tag === SPAWN_TAGS.exitCode && value !== 0) flags |= SpawnFlag.FAILED;
      else if (tag === SPAWN_TAGS.status && field.end > field.start) flags |= SpawnFlag.FAILED;
      else if (tag === SPAWN_TAGS.cacheHit && value !== 0) flags |= SpawnFlag.HIT;
      else if (tag === SPAWN_TAGS.cacheable) isCacheable = value !== 0;
      else if (tag === SPAWN_TAGS.remoteCacheable) isRemoteCacheable = value !== 0;
      else if (tag === SPAWN_TAGS.timeout) words[SpawnWord.TIMEOUT_MS] = Math.min(value, MAX_WORD);
      else if (tag === SPAWN_TAGS.metrics) readMetrics(words, field);
      else if (tag === SPAWN_TAGS.digest) {
        const digest = this.#inputs.readDigest(field);
        if (digest.length > 0) words[SpawnWord.DIGEST] = writer.add(NodeKind.FILE, 0, digest);
      }
    }
    words[SpawnWord.FLAGS] = flags | (isCacheable && isRemoteCacheable ? SpawnFlag.CACHEABLE : 0);
    words[SpawnWord.ARGUMENTS] = this.#addTexts(args);
    words[SpawnWord.ENV] = this.#addSharedTexts(env);
    words[SpawnWord.PLATFORM] = this.#addSharedTexts(platform);
    words[SpawnWord.OUTPUTS] = writer.add(NodeKind.SET, 0, outputs);
    writer.add(NodeKind.SPAWN, 0, words);
  }

  #addTexts(ids: readonly number[]): number {
    return ids.length === 0 ? 0 : this.#writer.add(NodeKind.TEXTS, 0, ids);
  }

  /** Most spawns have the same variables and platform as an earlier one. */
  #addSharedTexts(ids: readonly number[]): number {
    if (ids.length === 0 || ids.length > MAX_SHARED_LIST_LENGTH) return this.#addTexts(ids);
    const key = ids.join();
    const node = this.#sharedLists.get(key) ?? this.#addTexts(ids);
    if (this.#sharedLists.size === MAX_SHARED_LISTS) this.#sharedLists.clear();
    this.#sharedLists.set(key, node);
    return node;
  }

  #addProperties(ids: number[], platform: FieldCursor): void {
    for (const field = platform.enter(); field.next(); ) {
      if (field.tag === PAIR_TAGS.name) this.#commands.addVariable(ids, field);
    }
  }

  #addOutput(outputs: number[], output: FieldCursor): void {
    const writer = this.#writer;
    for (const field = output.enter(); field.next(); ) {
      if (field.tag === MISSING_OUTPUT_TAG) outputs.push(writer.add(NodeKind.MISSING_OUTPUT, writer.intern(field), []));
      else if (getFieldNumber(field) <= LAST_ID_FIELD && field.value !== 0)
        outputs.push(this.#inputs.getNode(field.value));
    }
  }
}

function readMetrics(words: number[], metrics: FieldCursor): void {
  for (const field = metrics.enter(); field.next(); ) {
    if (field.tag === METRICS_TAGS.totalTime) words[SpawnWord.DURATION_MS] = Math.min(readMs(field), MAX_WORD);
    if (field.tag === METRICS_TAGS.executionWallTime) words[SpawnWord.RUN_MS] = Math.min(readMs(field), MAX_WORD);
    if (field.tag !== METRICS_TAGS.startTime) continue;
    const ms = readMs(field);
    words[SpawnWord.START_SECONDS] = Math.min(Math.floor(ms / 1000), MAX_WORD);
    words[SpawnWord.START_MS] = ms % 1000;
  }
}

/** Reads a `Duration` or a `Timestamp`. A negative one, which a change of the client's clock can cause, reads as 0. */
function readMs(time: FieldCursor): number {
  let ms = 0;
  for (const field = time.enter(); field.next(); ) {
    if (field.value >= 2 ** 63) return 0;
    if (field.tag === TIME_TAGS.seconds) ms += field.value * 1000;
    else if (field.tag === TIME_TAGS.nanos) ms += Math.round(field.value / 1e6);
  }
  return ms;
}
