import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { Kysely } from 'kysely';
import { decrypt, encrypt } from '../../lib/crypto/encryption.ts';
import { Masker } from '../../lib/crypto/masking.ts';
import type { BuildTables, ItemRow } from '../tables.ts';
import { type ConsoleChannel, createEventSuffix } from './event-suffixes.ts';
import { RedactedStream, type RedactedStreamState } from './redact-stream.ts';

type Query = Kysely<BuildTables>;
type StreamKey = { readonly build: string; readonly stream: string };
/** For each channel, its state and the sequence number of its last event. */
type ConsoleTails = Partial<Record<ConsoleChannel, { sequence: number; state: RedactedStreamState }>>;

/** This is the order in which the console log has the two channels of one event. */
const CHANNELS = ['stderr', 'stdout'] as const;
const KEY_NAME = 'console-tails';
const NO_SECRETS = new Masker([]);

/** Output that was held back and now belongs in the log, and the items that add it to the events that it came in. */
export interface ReleasedOutput {
  readonly output: Uint8Array;
  readonly items: ItemRow[];
}

/**
 * Redacts the console output of one event stream across its events. An event is acknowledged before the next one arrives,
 * so the end of its output that may be the start of a secret is taken out of it, and put before the next event's output.
 * Meanwhile it is in the database, where any replica finds it. It is encrypted there, so that it does not linger as plain
 * text in the database's free pages and write-ahead log.
 */
export class ConsoleRedactor {
  readonly #key: StreamKey;
  readonly #stored: ConsoleTails | undefined;
  readonly #channels: Record<ConsoleChannel, { sequence: number; stream: RedactedStream }>;

  /** `masker` hides the known secrets of the CI run that sends the events. */
  static async load(query: Query, key: StreamKey, masker = NO_SECRETS): Promise<ConsoleRedactor> {
    const row = await query
      .selectFrom('kiln_console_tails')
      .select('data')
      .where('build', '=', key.build)
      .where('stream', '=', key.stream)
      .executeTakeFirst();
    const stored = row && JSON.parse(decrypt(await getEncryptionKey(query), row.data).toString());
    return new ConsoleRedactor(key, masker, stored);
  }

  private constructor(key: StreamKey, masker: Masker, stored: ConsoleTails | undefined) {
    const open = (tail: ConsoleTails[ConsoleChannel]): { sequence: number; stream: RedactedStream } => ({
      sequence: tail?.sequence ?? 0,
      stream: new RedactedStream(masker, tail?.state),
    });
    this.#key = key;
    this.#stored = stored;
    this.#channels = { stderr: open(stored?.stderr), stdout: open(stored?.stdout) };
  }

  /** Whether both were loaded with the same state, and so would redact the same events in the same way. */
  hasSameStart(other: ConsoleRedactor): boolean {
    return isDeepStrictEqual(this.#stored, other.#stored);
  }

  /** Returns the output that the event with this sequence number is to be stored with. */
  redact(sequence: number, name: ConsoleChannel, output: Uint8Array): Buffer {
    const channel = this.#channels[name];
    if (output.length > 0) channel.sequence = sequence;
    return channel.stream.push(output);
  }

  /** Gives up the held output, because it has `ended`, or because its stream has `broken` and may never go on. */
  release(reason: 'ended' | 'broken'): ReleasedOutput {
    const outputs: Buffer[] = [];
    const items: ItemRow[] = [];
    for (const channel of CHANNELS) {
      const { sequence, stream } = this.#channels[channel];
      const offset = stream.state?.released.length ?? 0;
      const output = reason === 'ended' ? stream.end() : stream.release();
      outputs.push(output);
      if (output.length > 0) items.push(createEventSuffix({ ...this.#key, sequence, channel, offset }, output));
    }
    return { output: Buffer.concat(outputs), items };
  }

  /** Stores the state, in the transaction that stores the output. `heldAt` is 0 if all was released. */
  async save(query: Query, heldAt: number): Promise<void> {
    const { build, stream } = this.#key;
    const tails: ConsoleTails = {};
    for (const channel of CHANNELS) {
      const { sequence, stream: output } = this.#channels[channel];
      if (output.state) tails[channel] = { sequence, state: output.state };
    }
    const json = JSON.stringify(tails);
    if (json === JSON.stringify(this.#stored ?? {}) && heldAt > 0) return;
    await query.deleteFrom('kiln_console_tails').where('build', '=', build).where('stream', '=', stream).execute();
    const states = Object.values(tails).map(({ state }) => state);
    if (states.length === 0) return;
    const held_at = states.some(({ held, masking }) => held !== '' || masking) ? heldAt : 0;
    const data = encrypt(await getEncryptionKey(query), json);
    await query.insertInto('kiln_console_tails').values({ build, stream, held_at, data }).execute();
  }
}

/** The key is created with the first row, so reading a row never writes. */
async function getEncryptionKey(query: Query): Promise<Buffer> {
  const stored = await query.selectFrom('kiln_secrets').select('value').where('name', '=', KEY_NAME).executeTakeFirst();
  if (stored) return Buffer.from(stored.value, 'hex');
  await query
    .insertInto('kiln_secrets')
    .values({ name: KEY_NAME, value: randomBytes(32).toString('hex') })
    .onConflict((conflict) => conflict.doNothing())
    .execute();
  return getEncryptionKey(query);
}
