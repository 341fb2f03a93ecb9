import { hash } from 'node:crypto';
import { sql } from 'kysely';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import type { BuildsDeps } from '../deps.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import { type BuildRow, type BuildsDb, SQL_BATCH_LIMITS, UNSYNCED } from '../tables.ts';
import type { ActionRef } from '../views.ts';

/** Looks up what other builds did with an action. Each method returns a short list, with the best match first. */
export interface ActionHistory {
  /** Finds the summaries of the same action digest that started before `summary` ended. */
  findSameAction(summary: ActionSummary): Promise<ActionSummary[]>;

  /**
   * Finds the earlier actions of the same instance, target and mnemonic that produce one of `outputs` in any
   * configuration, or whose outputs are unknown.
   */
  findComparable(summary: ActionSummary, outputs: readonly string[]): AsyncIterable<ActionSummary>;
}

/** Matches the start of a path under `bazel-out`, and captures the configuration's name, such as `k8-fastbuild`. */
export const CONFIGURATION_PREFIX = /^bazel-out\/([^/]+)/;

/** A summary whose output path is unknown, such as a miss that stored no result, has this in its place. */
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

/** A history of the summaries that are added to it. Add the best candidates first: results keep that order. */
export class InMemoryActionHistory implements ActionHistory {
  readonly #byKey = new Map<string, ActionSummary[]>();
  /** Each summary's position in the order of adding. */
  readonly #ranks = new Map<ActionSummary, number>();
  readonly #ignoresTime: boolean;

  /** With `ignoresTime`, lookups also return summaries that started later, as a comparison of two builds needs. */
  constructor({ ignoresTime = false } = {}) {
    this.#ignoresTime = ignoresTime;
  }

  async add(summaries: readonly ActionSummary[]): Promise<void> {
    for (const summary of summaries) {
      for (const key of [computeActionKey(summary), computeSlotKey(summary, summary.output)]) {
        const list = this.#byKey.get(key) ?? [];
        if (list.length >= MAX_MATCHES) continue;
        this.#byKey.set(key, [...list, summary]);
        if (!this.#ranks.has(summary)) this.#ranks.set(summary, this.#ranks.size);
      }
      await yieldIfDue();
    }
  }

  async findSameAction(summary: ActionSummary): Promise<ActionSummary[]> {
    return this.#findStartedBy(summary.end, [computeActionKey(summary)]);
  }

  async *findComparable(summary: ActionSummary, outputs: readonly string[]): AsyncGenerator<ActionSummary> {
    yield* this.#findStartedBy(
      summary.start,
      [...outputs, UNKNOWN_OUTPUT].map((output) => computeSlotKey(summary, output)),
    );
  }

  #findStartedBy(time: number, keys: readonly string[]): ActionSummary[] {
    const summaries = keys
      .flatMap((key) => this.#byKey.get(key) ?? [])
      .filter(({ start }) => this.#ignoresTime || start <= time);
    return summaries.sort((a, b) => (this.#ranks.get(a) ?? 0) - (this.#ranks.get(b) ?? 0));
  }
}

/**
 * Combines `inMemory`, the history of the latest builds, with the misses of all other builds that the database still
 * keeps. Comparable actions come from `inMemory` first, then from the build's own branch, and then from other branches.
 */
export function createFullHistory(
  { db }: BuildsDeps,
  { id, branch }: BuildRow,
  inMemory: ActionHistory,
): ActionHistory {
  const others = db.query.selectFrom('kiln_build_actions').select('data').where('build', '!=', id).limit(MAX_MATCHES);
  return {
    async findSameAction(summary) {
      const stored = await others
        .where('action', '=', computeActionKey(summary))
        .where('at', '<=', Math.ceil(summary.end))
        .orderBy('at', 'desc')
        .execute();
      return [...(await inMemory.findSameAction(summary)), ...stored.map(parseSummary)].sort(
        (a, b) => b.start - a.start,
      );
    },
    async *findComparable(summary, outputs) {
      yield* inMemory.findComparable(summary, outputs);
      const slots = [...outputs, UNKNOWN_OUTPUT].map((output) => computeSlotKey(summary, output));
      const earlier = others.where('slot', 'in', slots).where('at', '<=', Math.ceil(summary.start));
      const sameBranchFirst = sql`case when branch = ${branch} then 0 else 1 end`;
      const rows = await earlier.orderBy(sameBranchFirst).orderBy('at', 'desc').execute();
      yield* rows.map(parseSummary);
    },
  };
}

/** Lists the latest summaries of an action that were not cache hits, newest first. */
export async function listActionMisses(
  db: BuildsDb,
  action: Pick<ActionRef, 'instance' | 'action'>,
): Promise<ActionSummary[]> {
  const rows = db.query.selectFrom('kiln_build_actions').select('data').where('action', '=', computeActionKey(action));
  return (await rows.orderBy('at', 'desc').limit(MAX_MATCHES).execute()).map(parseSummary);
}

/**
 * Stores a build's misses, so that later builds can be compared with them, and returns the bytes that they take. Hits
 * are not stored, because they would take too much space.
 */
export async function storeMisses(
  { db }: BuildsDeps,
  { id: build, branch }: BuildRow,
  misses: readonly ActionSummary[],
): Promise<number> {
  let bytes = 0;
  for (const batch of splitIntoBatches(misses, SQL_BATCH_LIMITS)) {
    const rows = batch.map((summary) => {
      // `outputs` has one line for each file. The split is after each newline, so the kept lines still end in one.
      const outputs = summary.outputs.split(/(?<=\n)/, MAX_STORED_OUTPUTS).join('');
      const data = JSON.stringify({ ...summary, outputs });
      bytes += data.length + ROW_OVERHEAD;
      return {
        build,
        branch,
        action: computeActionKey(summary),
        slot: computeSlotKey(summary, summary.output),
        at: Math.floor(summary.start),
        data,
      };
    });
    // If a build sends requests after its misses were stored, they are all stored again, so the rows may exist already.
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

function parseSummary({ data }: { data: string }): ActionSummary {
  return JSON.parse(data);
}
