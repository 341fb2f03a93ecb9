import { hash } from 'node:crypto';
import { sql } from 'kysely';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import type { BuildsDeps } from '../deps.ts';
import type { ActionUse } from '../requests/action-uses.ts';
import { type BuildRow, type BuildsDb, SQL_BATCH_LIMITS, UNSYNCED } from '../tables.ts';
import type { ActionRef } from '../views.ts';

/**
 * Looks up what other builds did with an action. A "use" summarizes one build's requests about one action. Each method
 * returns a short list, with the best match first.
 */
export interface ActionHistory {
  /** Finds the uses of the same action digest that started before `use` ended. */
  findSameAction(use: ActionUse): Promise<ActionUse[]>;

  /**
   * Finds the earlier actions of the same instance, target and mnemonic that produce one of `outputs` in any
   * configuration, or whose outputs are unknown.
   */
  findComparable(use: ActionUse, outputs: readonly string[]): AsyncIterable<ActionUse>;
}

/** Matches the start of a path under `bazel-out`, and captures the configuration's name, such as `k8-fastbuild`. */
export const CONFIGURATION_PREFIX = /^bazel-out\/([^/]+)/;

/** A use whose output path is unknown, such as a miss that stored no result, has this in its place. */
const UNKNOWN_OUTPUT = '';

const MAX_MATCHES = 16;
const MAX_STORED_OUTPUTS = 64;
/** An estimate of the bytes that a row and its index entries take in addition to its data. */
const ROW_OVERHEAD = 400;

// These keys are stored in kiln_build_actions, so the way that they are computed must not change.
const hashKey = (...parts: string[]): string => hash('sha256', JSON.stringify(parts), 'base64url').slice(0, 20);
const computeActionKey = ({ instance, action }: Pick<ActionRef, 'instance' | 'action'>): string =>
  hashKey(instance, action);
/** Versions of one action have different digests but the same slot: its target, its mnemonic and an output path. */
const computeSlotKey = ({ instance, target, mnemonic }: ActionRef, output: string): string =>
  hashKey(instance, target, mnemonic, output.replace(CONFIGURATION_PREFIX, ''));

/** A history of the uses that are added to it. Add the best candidates first: results keep that order. */
export class InMemoryActionHistory implements ActionHistory {
  readonly #byKey = new Map<string, ActionUse[]>();
  /** Each use's position in the order of adding. */
  readonly #ranks = new Map<ActionUse, number>();
  readonly #ignoresTime: boolean;

  /** With `ignoresTime`, lookups also return uses that started later, as a comparison of two builds needs. */
  constructor({ ignoresTime = false } = {}) {
    this.#ignoresTime = ignoresTime;
  }

  async add(uses: readonly ActionUse[]): Promise<void> {
    for (const use of uses) {
      for (const key of [computeActionKey(use), computeSlotKey(use, use.output)]) {
        const list = this.#byKey.get(key) ?? [];
        if (list.length >= MAX_MATCHES) continue;
        this.#byKey.set(key, [...list, use]);
        this.#ranks.set(use, this.#ranks.size);
      }
      await yieldIfDue();
    }
  }

  async findSameAction(use: ActionUse): Promise<ActionUse[]> {
    return this.#findStartedBy(use.end, [computeActionKey(use)]);
  }

  async *findComparable(use: ActionUse, outputs: readonly string[]): AsyncGenerator<ActionUse> {
    yield* this.#findStartedBy(
      use.start,
      [...outputs, UNKNOWN_OUTPUT].map((output) => computeSlotKey(use, output)),
    );
  }

  #findStartedBy(time: number, keys: readonly string[]): ActionUse[] {
    const uses = keys
      .flatMap((key) => this.#byKey.get(key) ?? [])
      .filter(({ start }) => this.#ignoresTime || start <= time);
    return uses.sort((a, b) => (this.#ranks.get(a) ?? 0) - (this.#ranks.get(b) ?? 0));
  }
}

/**
 * Extends `recent` with the stored misses of all other builds that have not expired. Comparable actions come from
 * `recent` first, then from the build's own branch, and then from other branches.
 */
export function createFullHistory({ db }: BuildsDeps, { id, branch }: BuildRow, recent: ActionHistory): ActionHistory {
  const others = db.query.selectFrom('kiln_build_actions').select('data').where('build', '!=', id).limit(MAX_MATCHES);
  return {
    async findSameAction(use) {
      const stored = await others
        .where('action', '=', computeActionKey(use))
        .where('at', '<=', Math.ceil(use.end))
        .orderBy('at', 'desc')
        .execute();
      return [...(await recent.findSameAction(use)), ...stored.map(parseUse)].sort((a, b) => b.start - a.start);
    },
    async *findComparable(use, outputs) {
      yield* recent.findComparable(use, outputs);
      const slots = [...outputs, UNKNOWN_OUTPUT].map((output) => computeSlotKey(use, output));
      const earlier = others.where('slot', 'in', slots).where('at', '<=', Math.ceil(use.start));
      const sameBranchFirst = sql`case when branch = ${branch} then 0 else 1 end`;
      const rows = await earlier.orderBy(sameBranchFirst).orderBy('at', 'desc').execute();
      yield* rows.map(parseUse);
    },
  };
}

/** Lists the latest uses of an action that were not cache hits, newest first. */
export async function listActionMisses(
  db: BuildsDb,
  action: Pick<ActionRef, 'instance' | 'action'>,
): Promise<ActionUse[]> {
  const rows = db.query.selectFrom('kiln_build_actions').select('data').where('action', '=', computeActionKey(action));
  return (await rows.orderBy('at', 'desc').limit(MAX_MATCHES).execute()).map(parseUse);
}

/**
 * Stores a build's misses, so that later builds can be compared with them, and returns the bytes that they take. Hits
 * are not stored, because they would take too much space.
 */
export async function storeMisses(
  { db }: BuildsDeps,
  { id: build, branch }: BuildRow,
  misses: readonly ActionUse[],
): Promise<number> {
  let bytes = 0;
  for (const batch of splitIntoBatches(misses, SQL_BATCH_LIMITS)) {
    const rows = batch.map((use) => {
      // `outputs` has one line for each file. The split is after each newline, so the kept lines still end in one.
      const outputs = use.outputs.split(/(?<=\n)/, MAX_STORED_OUTPUTS).join('');
      const data = JSON.stringify({ ...use, outputs });
      bytes += data.length + ROW_OVERHEAD;
      return {
        build,
        branch,
        action: computeActionKey(use),
        slot: computeSlotKey(use, use.output),
        at: Math.floor(use.start),
        data,
      };
    });
    // A build that makes more requests has its misses stored again, so the rows may exist already.
    const update = { slot: sql<string>`excluded.slot`, data: sql<string>`excluded.data` };
    await db.transaction(
      ({ query }) =>
        query
          .insertInto('kiln_build_actions')
          .values(rows)
          .onConflict((conflict) => conflict.columns(['build', 'action']).doUpdateSet(update))
          .execute(),
      // The commit does not wait for the disk.
      UNSYNCED,
    );
    await yieldIfDue();
  }
  return bytes;
}

function parseUse({ data }: { data: string }): ActionUse {
  return JSON.parse(data);
}
