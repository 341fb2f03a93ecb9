import { hash } from 'node:crypto';
import { sql } from 'kysely';
import { inBatches } from '../../lib/async/batches.ts';
import { pace } from '../../lib/async/pace.ts';
import type { Archive } from '../archive.ts';
import type { ActionUse } from '../requests/action-uses.ts';
import { type BuildRow, type BuildsDb, ROWS_AT_ONCE, UNSYNCED } from '../tables.ts';
import type { ActionRef } from '../views.ts';

/** What other builds did. Each list is the best first, and short. */
export interface History {
  /** Uses of the very same action that began before this one ended. */
  sameAction(use: ActionUse): Promise<ActionUse[]>;

  /** Earlier actions of the same target and mnemonic that have one of `outputs` in any configuration, or whose outputs are not known. */
  comparable(use: ActionUse, outputs: readonly string[]): AsyncIterable<ActionUse>;
}

export const CONFIGURATION = /^bazel-out\/([^/]+)/;

const MAX_FOUND = 16;
const MAX_STORED_OUTPUTS = 64;
const ROW_OVERHEAD = 400;

const keyOf = (...parts: string[]): string => hash('sha256', JSON.stringify(parts), 'base64url').slice(0, 20);
const actionKey = ({ instance, action }: Pick<ActionRef, 'instance' | 'action'>): string => keyOf(instance, action);
const slotKey = ({ instance, target, mnemonic }: ActionRef, output: string): string =>
  keyOf(instance, target, mnemonic, output.replace(CONFIGURATION, ''));

/** A history of the uses that it is given, the best first. */
export class HeldHistory implements History {
  readonly #byKey = new Map<string, ActionUse[]>();
  readonly #places = new Map<ActionUse, number>();
  readonly #ignoresTime: boolean;

  constructor({ ignoresTime = false } = {}) {
    this.#ignoresTime = ignoresTime;
  }

  async add(uses: readonly ActionUse[]): Promise<void> {
    for (const use of uses) {
      for (const key of [actionKey(use), slotKey(use, use.output)]) {
        const list = this.#byKey.get(key) ?? [];
        if (list.length >= MAX_FOUND) continue;
        this.#byKey.set(key, [...list, use]);
        this.#places.set(use, this.#places.size);
      }
      await pace();
    }
  }

  async sameAction(use: ActionUse): Promise<ActionUse[]> {
    return this.#before(use.end, [actionKey(use)]);
  }

  async *comparable(use: ActionUse, outputs: readonly string[]): AsyncGenerator<ActionUse> {
    yield* this.#before(
      use.start,
      [...outputs, ''].map((output) => slotKey(use, output)),
    );
  }

  #before(time: number, keys: readonly string[]): ActionUse[] {
    const uses = keys
      .flatMap((key) => this.#byKey.get(key) ?? [])
      .filter(({ start }) => this.#ignoresTime || start <= time);
    return uses.sort((a, b) => (this.#places.get(a) ?? 0) - (this.#places.get(b) ?? 0));
  }
}

/** `recent` first, and then the misses of every build that is kept, those of the same branch before the others. */
export function fullHistory({ db }: Archive, { id, branch }: BuildRow, recent: History): History {
  const others = db.query.selectFrom('kiln_build_actions').select('data').where('build', '!=', id).limit(MAX_FOUND);
  return {
    async sameAction(use) {
      const stored = await others
        .where('action', '=', actionKey(use))
        .where('at', '<=', Math.ceil(use.end))
        .orderBy('at', 'desc')
        .execute();
      return [...(await recent.sameAction(use)), ...stored.map(parseUse)].sort((a, b) => b.start - a.start);
    },
    async *comparable(use, outputs) {
      yield* recent.comparable(use, outputs);
      const slots = [...outputs, ''].map((output) => slotKey(use, output));
      const earlier = others.where('slot', 'in', slots).where('at', '<=', Math.ceil(use.start));
      yield* (
        await earlier.orderBy(sql`case when branch = ${branch} then 0 else 1 end`).orderBy('at', 'desc').execute()
      ).map(parseUse);
    },
  };
}

/** The builds that did not get an action from the cache, the latest first. */
export async function runsOf(db: BuildsDb, action: Pick<ActionRef, 'instance' | 'action'>): Promise<ActionUse[]> {
  const rows = db.query.selectFrom('kiln_build_actions').select('data').where('action', '=', actionKey(action));
  return (await rows.orderBy('at', 'desc').limit(MAX_FOUND).execute()).map(parseUse);
}

/** Keeps a build's misses for later builds, and returns the bytes that they take. Its hits would cost too much. */
export async function remember(
  { db }: Archive,
  { id: build, branch }: BuildRow,
  misses: readonly ActionUse[],
): Promise<number> {
  let bytes = 0;
  for (const batch of inBatches(misses, ROWS_AT_ONCE)) {
    const rows = batch.map((use) => {
      const outputs = use.outputs.split(/(?<=\n)/, MAX_STORED_OUTPUTS).join('');
      const data = JSON.stringify({ ...use, outputs });
      bytes += data.length + ROW_OVERHEAD;
      return { build, branch, action: actionKey(use), slot: slotKey(use, use.output), at: Math.floor(use.start), data };
    });
    const update = { slot: sql<string>`excluded.slot`, data: sql<string>`excluded.data` };
    await db.transaction(
      ({ query }) =>
        query
          .insertInto('kiln_build_actions')
          .values(rows)
          .onConflict((conflict) => conflict.columns(['build', 'action']).doUpdateSet(update))
          .execute(),
      UNSYNCED,
    );
    await pace();
  }
  return bytes;
}

function parseUse({ data }: { data: string }): ActionUse {
  return JSON.parse(data);
}
