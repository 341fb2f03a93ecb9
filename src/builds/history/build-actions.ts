import { yieldIfDue } from '../../lib/async/yield.ts';
import type { ExecutionLog, ExecutionLogSource, LoggedSpawn } from '../execution-log/execution-log.ts';
import { type ActionSummary, collectActionSummaries } from '../requests/action-summaries.ts';
import type { RequestLogs } from '../requests/request-logs.ts';
import type { RequestTable } from '../requests/table.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts } from '../views.ts';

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
  { signal, targets, ...options }: LoadOptions,
): Promise<BuildActions> {
  const table = options.table ?? (await requestLogs.getTable(build));
  const isWanted = targets && ((row: number) => targets.has(table.getText('target', row)));
  const requested = await collectActionSummaries(build.id, table, isWanted);
  const { log, problem } = await executionLogs.load(build, signal);
  return { actions: log ? await mergeSpawns(build, requested, log, targets) : requested, log, problem };
}

async function mergeSpawns(
  build: BuildRow,
  requested: readonly ActionSummary[],
  log: ExecutionLog,
  targets: ReadonlySet<string> | undefined,
): Promise<ActionSummary[]> {
  const byDigest = new Map(requested.map((summary) => [summary.action, summary]));
  const logged = new Set<ActionSummary>();
  const { startedAt = 0 }: BuildFacts = JSON.parse(build.facts);
  for (let position = 0; position < log.spawnCount; position++) {
    const spawn = log.getSpawn(position);
    if (targets && !targets.has(spawn.target)) continue;
    let summary = byDigest.get(spawn.digest);
    if (!summary) {
      // The client's clock may differ from the server's, so only the offset from the build's start is taken from it.
      const offset = startedAt > 0 ? Math.max(0, spawn.startedAt - startedAt) : 0;
      const start = Math.min(build.created_at + offset, build.active_at);
      const end = Math.min(start + spawn.durationMs, build.active_at);
      const localId = log.hashDefinition(position);
      summary = { ...describeLocalSpawn(spawn), build: build.id, instance: log.instance, start, end, localId };
      if (spawn.digest) byDigest.set(spawn.digest, summary);
    }
    // Bazel logs an action again if it retries it.
    summary.durationMs = (summary.durationMs ?? 0) + spawn.durationMs;
    summary.spawn = position;
    summary.outputs ||= spawn.outputs;
    summary.output ||= log.listOutputPaths(position)[0] ?? '';
    if (spawn.outcome === 'failed' && summary.outcome === 'missed') summary.outcome = 'failed';
    logged.add(summary);
    if (position % 1024 === 0) await yieldIfDue();
  }
  // An action that is not in the log never ended, so no other action used its outputs.
  return [...logged, ...requested.filter((summary) => !logged.has(summary))];
}

function describeLocalSpawn({ target, mnemonic, digest, outcome }: LoggedSpawn) {
  return { target, mnemonic, action: digest, output: '', outputs: '', outcome, looked: false };
}
