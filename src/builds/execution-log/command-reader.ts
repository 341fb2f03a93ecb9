import { LRUCache } from 'lru-cache';
import { MiB } from '../../lib/units.ts';
import type { ByteSpan, FieldCursor } from '../../protocol/wire/field-cursor.ts';
import { concealArguments, concealVariable } from '../explain/comparable-command.ts';
import { ensureCapacity } from '../requests/text-pool.ts';
import type { IndexWriter } from './index-writer.ts';
import { decodeLogText } from './log-text.ts';
import { PAIR_TAGS } from './spawn-proto.ts';

const DASH = 45;
const MAX_GUESSED_ARGUMENTS = 256;
const MAX_CACHED_VARIABLE_BYTES = 4 * MiB;
const VARIABLE_OVERHEAD = 100;

/**
 * Interns the arguments and variables of spawns. It conceals each one first, so that no secret ever enters the index.
 * Concealing is slow and most values repeat, so it remembers what it has done.
 */
export class CommandReader {
  readonly #writer: IndexWriter;
  /**
   * Whether an argument is a secret can depend on a long option before it, as in `--token VALUE`. For each text that has
   * passed unchanged as an argument, this holds the id of that option, or 0 for none, plus one.
   */
  #passedAfter = new Uint32Array(1024);
  /** The latest argument at each position. Most commands repeat it, and comparing with it is quicker than a look-up. */
  readonly #latestIds = new Uint32Array(MAX_GUESSED_ARGUMENTS);
  /** The ids of a name and its concealed value, by their encoded message. */
  readonly #variables = new LRUCache<string, readonly [number, number]>({
    maxSize: MAX_CACHED_VARIABLE_BYTES,
    sizeCalculation: (_, key) => key.length + VARIABLE_OVERHEAD,
  });
  /** The previous argument's id and place, if it starts with two dashes. */
  #optionId = 0;
  #optionStart = 0;
  #optionEnd = 0;

  constructor(writer: IndexWriter) {
    this.#writer = writer;
  }

  /** Appends an argument's id to `args`, which holds those of the same spawn's earlier arguments. */
  addArgument(args: number[], argument: ByteSpan): void {
    const { bytes, start, end } = argument;
    if (args.length === 0) this.#optionId = 0;
    const { texts } = this.#writer.index;
    const guess = this.#latestIds[args.length] ?? 0;
    let id = texts.equals(guess, bytes, start, end) ? guess : texts.find(bytes, start, end);
    if (id === 0 || this.#passedAfter[id] !== this.#optionId + 1) id = this.#conceal(argument);
    if (args.length < this.#latestIds.length) this.#latestIds[args.length] = id;
    args.push(id);
    this.#optionId = end - start > 2 && bytes[start] === DASH && bytes[start + 1] === DASH ? id : 0;
    this.#optionStart = start;
    this.#optionEnd = end;
  }

  /** Appends the ids of the name and the value of a variable or a platform property. */
  addVariable(ids: number[], message: FieldCursor): void {
    const key = message.bytes.toString('latin1', message.start, message.end);
    let pair = this.#variables.get(key);
    if (!pair) {
      let name = '';
      let value = '';
      for (const field = message.enter(); field.next(); ) {
        if (field.tag === PAIR_TAGS.name) name = decodeLogText(field);
        else if (field.tag === PAIR_TAGS.value) value = decodeLogText(field);
      }
      pair = [this.#writer.internText(name), this.#writer.internText(concealVariable(name, value))];
      this.#variables.set(key, pair);
    }
    ids.push(pair[0], pair[1]);
  }

  #conceal(argument: ByteSpan): number {
    const text = decodeLogText(argument);
    const args = [text];
    if (this.#optionId !== 0) args.unshift(argument.bytes.toString(undefined, this.#optionStart, this.#optionEnd));
    const concealed = concealArguments(args).at(-1) as string;
    if (concealed !== text) return this.#writer.internText(concealed);
    const id = this.#writer.intern(argument);
    this.#passedAfter = ensureCapacity(this.#passedAfter, id + 1);
    this.#passedAfter[id] = this.#optionId + 1;
    return id;
  }
}
