import { forEachConcurrently } from '../../lib/async/batches.ts';
import { pace } from '../../lib/async/pace.ts';
import { Turns } from '../../lib/async/turns.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatDuration, MINUTE, MiB } from '../../lib/units.ts';
import { queueLimit } from '../../protocol/wire/messages.ts';
import type { Archive } from '../archive.ts';
import { stateOf } from '../catalog.ts';
import { jsonItem, jsonOf, putItems, readItem, removeItems } from '../items.ts';
import { type ActionUse, actionUses } from '../requests/action-uses.ts';
import type { RequestLogs } from '../requests/request-logs.ts';
import { type BuildRow, UNSYNCED } from '../tables.ts';
import type { Explanation, Nondeterminism, RootCause } from '../views.ts';
import { ActionReader, type BlobsByInstance } from './action-reader.ts';
import { fullHistory, HeldHistory, type History } from './history.ts';
import { type Finding, Judge, nondeterminismOf } from './judge.ts';
import { describeRoot, rootsOf } from './root-causes.ts';

const MAX_EXAMINED = 50_000;
const MAX_LISTED = 1000;
const MAX_LISTED_BYTES = 2 * MiB;
const MAX_NONDETERMINISTIC = 100;
/** How far back the hits of a branch are looked for. */
const RECENT = { builds: 30, requests: 1_000_000 };
const TIMEOUT = 5 * MINUTE;

/** Says why a build missed the cache, or how it differs from another. */
export class Explainer {
  readonly #archive: Archive;
  readonly #logs: RequestLogs;
  readonly #blobsOf: BlobsByInstance;
  readonly #turns = new Turns(queueLimit('explanations', 32));

  constructor(archive: Archive, logs: RequestLogs, blobsOf: BlobsByInstance) {
    this.#archive = archive;
    this.#logs = logs;
    this.#blobsOf = blobsOf;
  }

  /** That of a build that is over is kept, so it outlasts the blobs that it was made from. */
  async explain(build: BuildRow, signal: AbortSignal): Promise<Explanation> {
    const { db, clock } = this.#archive;
    const [shelf, name] = [{ build: build.id, kind: 'explanation' } as const, String(build.revision)];
    const kept = async (): Promise<Explanation | undefined> => {
      const data = await readItem(db.query, shelf, name);
      return data && jsonOf<Explanation>({ data });
    };
    const make = async (reader: ActionReader): Promise<Explanation> => {
      const uses = await this.#usesOf(build);
      const missed = uses.filter(({ outcome }) => outcome !== 'hit');
      const history = fullHistory(this.#archive, build, await this.#recentHistory(build, missed));
      const findings = await examine(missed, new Judge(history, reader), { onlyCompare: false });
      const explanation = await describe(build, findings, { actions: uses.length, misses: missed.length });
      if (stateOf(build, clock.now()) === 'running') return explanation;
      await db.transaction(async ({ query }) => {
        await removeItems(query, shelf);
        await putItems(query, [jsonItem(shelf, name, explanation)]);
      }, UNSYNCED);
      return explanation;
    };
    return (await kept()) ?? this.#inTurn(signal, async (reader) => (await kept()) ?? make(reader));
  }

  /** The same questions, of all that `build` has and `other` lacks, hit or not. */
  compare(build: BuildRow, other: BuildRow, signal: AbortSignal): Promise<Explanation> {
    return this.#inTurn(signal, async (reader) => {
      const [uses, history] = [await this.#usesOf(build), new HeldHistory({ ignoresTime: true })];
      await history.add(await this.#usesOf(other));
      const [differing, nondeterministic]: [ActionUse[], Nondeterminism[]] = [[], []];
      for (const use of uses) {
        const same = await history.sameAction(use);
        if (same.length === 0) differing.push(use);
        nondeterministic.push(...[nondeterminismOf(use, same) ?? []].flat());
        await pace();
      }
      const findings = await examine(differing, new Judge(history, reader), { onlyCompare: true });
      const explanation = await describe(build, findings, {
        actions: uses.length,
        misses: differing.length,
        against: other.id,
      });
      return { ...explanation, nondeterministic: nondeterministic.slice(0, MAX_NONDETERMINISTIC) };
    });
  }

  async #inTurn<T>(caller: AbortSignal, work: (reader: ActionReader) => Promise<T>): Promise<T> {
    const late = new AbortController();
    const problem = new KilnError(Code.DEADLINE_EXCEEDED, `the explanation took over ${formatDuration(TIMEOUT)}`);
    const callOff = this.#archive.clock.after(TIMEOUT, () => late.abort(problem));
    const signal = AbortSignal.any([caller, late.signal]);
    const job = (): Promise<T> => {
      signal.throwIfAborted();
      return work(new ActionReader(this.#blobsOf, signal));
    };
    return this.#turns.take(job).finally(callOff);
  }

  async #usesOf(build: BuildRow, targets?: ReadonlySet<string>): Promise<ActionUse[]> {
    const table = await this.#logs.tableOf(build);
    return actionUses(build.id, table, targets && ((row) => targets.has(table.text('target', row))));
  }

  /** The latest builds of the same branch, hits included, and then those whose misses are not yet in the database. */
  async #recentHistory({ id, branch, active_at }: BuildRow, missed: readonly ActionUse[]): Promise<History> {
    const history = new HeldHistory();
    if (missed.length === 0) return history;
    const targets = new Set(missed.map(({ target }) => target));
    const earlier = this.#archive.db.query
      .selectFrom('kiln_builds')
      .selectAll()
      .where('id', '!=', id)
      .where('created_at', '<=', active_at)
      .where('requests', '>', 0)
      .where('listed', '=', 1)
      .orderBy('created_at', 'desc')
      .limit(RECENT.builds);
    // Builds are compacted in no order. One that is still waiting must not come before a later one that is done.
    const firstWaiting = this.#archive.db.query
      .selectFrom('kiln_builds')
      .select(({ fn }) => fn.min('created_at').as('created_at'))
      .where('unsettled', '=', 1)
      .where('outcome', 'is not', null)
      .where('id', '!=', id);
    for (const builds of [
      earlier.where('branch', '=', branch),
      earlier
        .where('branch', '!=', branch)
        .where((eb) => eb.or([eb('unsettled', '=', 1), eb('created_at', '>=', firstWaiting)])),
    ]) {
      let requests = 0;
      for (const build of await builds.execute()) {
        if (requests >= RECENT.requests) break;
        requests += build.requests;
        await history.add((await this.#usesOf(build, targets)).reverse());
      }
    }
    return history;
  }
}

async function examine(
  uses: readonly ActionUse[],
  judge: Judge,
  options: { onlyCompare: boolean },
): Promise<Finding[]> {
  const findings: Finding[] = [];
  await forEachConcurrently(uses.slice(0, MAX_EXAMINED).entries(), 8, async ([place, use]) => {
    findings[place] = await judge.examine(use, options);
    await pace();
  });
  return findings;
}

async function describe(
  build: BuildRow,
  findings: readonly Finding[],
  totals: Pick<Explanation, 'actions' | 'misses' | 'against'>,
): Promise<Explanation> {
  const roots = await rootsOf(findings);
  const [rootCauses, reasons]: [RootCause[], Explanation['reasons']] = [[], {}];
  let bytes = 0;
  for (const root of roots) {
    reasons[root.finding.reason] = (reasons[root.finding.reason] ?? 0) + 1;
    if (rootCauses.length === MAX_LISTED || bytes > MAX_LISTED_BYTES) continue;
    const cause = describeRoot(root, totals.against ? 'differs' : 'ran');
    bytes += JSON.stringify(cause).length;
    rootCauses.push(cause);
    await pace();
  }
  const notes = [
    roots.length > rootCauses.length && `Only ${rootCauses.length} of the ${roots.length} root causes are listed.`,
    totals.misses > findings.length &&
      `Only the first ${findings.length} of the ${totals.misses} actions were examined.`,
    build.dropped > 0 && `${build.dropped} of the build's requests were not recorded, so this may be incomplete.`,
  ];
  const nondeterministic = findings
    .flatMap(({ nondeterminism }) => nondeterminism ?? [])
    .slice(0, MAX_NONDETERMINISTIC);
  return {
    build: build.id,
    ...totals,
    rootCauses,
    reasons,
    nondeterministic,
    notes: notes.filter((note) => note !== false),
  };
}
