import { forEachRangeYielding, forEachYielding } from '../../lib/async/yield.ts';
import type { ExecutionLog, ExecutionLogSource, LoggedSpawn } from '../execution-log/execution-log.ts';
import { ActionRequests, type ActionSummary, copySummary } from '../requests/action-summaries.ts';
import type { RequestLogs } from '../requests/request-logs.ts';
import type { RequestTable } from '../requests/table.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import { shareTextsWithLog } from './logged-action.ts';

const SPAWNS_PER_STEP = 256;

/** The two records of what a build did with its actions. */
export interface ActionSources {
  readonly requestLogs: Pick<RequestLogs, 'getTable'>;
  readonly executionLogs: ExecutionLogSource;
}

export interface BuildActions {
  /** An action comes after those whose outputs it uses. */
  readonly actions: ActionSummary[];
  readonly log?: ExecutionLog;
  /** Why the build's execution log cannot be used. */
  readonly problem?: string;
}

interface LoadOptions {
  readonly signal: AbortSignal;
  /** If set, only the actions of these targets are loaded. */
  readonly targets?: ReadonlySet<string>;
  /** The build's requests, if the caller has them already. */
  readonly table?: RequestTable;
}

/** Loads a build's actions from its cache requests, and completes them from its execution log. */
export async function loadBuildActions(
  { requestLogs, executionLogs }: ActionSources,
  build: BuildRow,
  { signal, targets, table }: LoadOptions,
): Promise<BuildActions> {
  const { log, problem } = await executionLogs.load(build, signal);
  const requests = await ActionRequests.group(build.id, table ?? (await requestLogs.getTable(build)), targets);
  return { actions: await (log ? mergeSpawns(build, requests, log, targets) : requests.summarizeAll()), log, problem };
}

async function mergeSpawns(
  build: BuildRow,
  requests: ActionRequests,
  log: ExecutionLog,
  targets: ReadonlySet<string> | undefined,
): Promise<ActionSummary[]> {
  const unlogged = new Set(requests.firstRows);
  /** For each digest, the action's first request or, once it has been merged, the complement of its place in `actions`. */
  const byDigest = new Map<string, number>();
  await forEachYielding(unlogged, (row) => byDigest.set(requests.getDigest(row), row));
  // Sharing keeps the whole log in memory, which pays only if most of its actions are wanted.
  const sharesLog = !targets || 2 * unlogged.size >= log.spawnCount;
  const { startedAt = 0 }: BuildFacts = JSON.parse(build.facts);
  const actions: ActionSummary[] = [];
  const mergeSpawn = (position: number): void => {
    const spawn = log.getSpawn(position);
    if (targets && !targets.has(spawn.target)) return;
    const { digest } = spawn;
    const known = digest === '' ? undefined : byDigest.get(digest);
    let place = actions.length;
    let summary: ActionSummary;
    if (known === undefined) {
      // The client's clock may differ from the server's, so only the offset from the build's start is taken from it.
      const offset = startedAt > 0 ? Math.max(0, spawn.startedAt - startedAt) : 0;
      const start = Math.min(build.created_at + offset, build.active_at);
      const end = Math.min(start + spawn.durationMs, build.active_at);
      const localId = log.hashDefinition(position);
      summary = { build: build.id, instance: log.instance, start, end, localId, ...describeLocalSpawn(spawn) };
    } else if (known >= 0) {
      unlogged.delete(known);
      summary = requests.summarize(known);
    } else {
      // Bazel logs an action again if it retries it.
      place = ~known;
      summary = copySummary(actions[place] as ActionSummary);
    }
    byDigest.set(digest, ~place);
    summary.durationMs = (summary.durationMs ?? 0) + spawn.durationMs;
    // The log gives a hit the times of the run that it reuses.
    if (spawn.outcome !== 'hit') summary.runMs = (summary.runMs ?? 0) + spawn.runMs;
    summary.spawn = position;
    summary.outputs ||= spawn.outputs;
    summary.output ||= log.listOutputPaths(position)[0] ?? '';
    if (spawn.outcome === 'failed' && summary.outcome === 'missed') summary.outcome = 'failed';
    actions[place] = sharesLog ? shareTextsWithLog(summary, position, log) : summary;
  };
  await forEachRangeYielding(
    log.spawnCount,
    (start, end) => {
      for (let position = start; position < end; position++) mergeSpawn(position);
    },
    SPAWNS_PER_STEP,
  );
  // An action that is not in the log never ended, so no other action used its outputs.
  return actions.concat(await requests.summarizeAll([...unlogged]));
}

function describeLocalSpawn({ target, mnemonic, digest, outcome }: LoggedSpawn) {
  return { target, mnemonic, action: digest, output: '', outputs: '', outcome, looked: false };
}
