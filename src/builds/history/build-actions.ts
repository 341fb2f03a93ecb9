import { forEachYielding, yieldIfDue } from '../../lib/async/yield.ts';
import type { ExecutionLog, ExecutionLogSource, LoggedSpawn } from '../execution-log/execution-log.ts';
import { type ActionSummary, collectActionSummaries } from '../requests/action-summaries.ts';
import type { RequestLogs } from '../requests/request-logs.ts';
import type { RequestTable } from '../requests/table.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import { shareOutputsWithLog } from './logged-action.ts';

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
  sources: ActionSources,
  build: BuildRow,
  options: LoadOptions,
): Promise<BuildActions> {
  const loaded = await loadMergedActions(sources, build, options);
  const { actions, log } = loaded;
  // Sharing keeps the whole log in memory, which pays only if most of its actions are wanted.
  if (log && 2 * actions.length >= log.spawnCount) {
    await forEachYielding(actions.entries(), ([at, summary]) => {
      actions[at] = shareOutputsWithLog(summary, log);
    });
  }
  return loaded;
}

/** Each step has its own function, so that the large objects which it uses are garbage when it returns. */
async function loadMergedActions(sources: ActionSources, build: BuildRow, options: LoadOptions): Promise<BuildActions> {
  const requested = await loadRequestedActions(sources, build, options);
  const { log, problem } = await sources.executionLogs.load(build, options.signal);
  return { actions: log ? await mergeSpawns(build, requested, log, options.targets) : requested, log, problem };
}

async function loadRequestedActions(
  { requestLogs }: ActionSources,
  build: BuildRow,
  { targets, ...options }: LoadOptions,
): Promise<ActionSummary[]> {
  const table = options.table ?? (await requestLogs.getTable(build));
  return collectActionSummaries(build.id, table, targets);
}

async function mergeSpawns(
  build: BuildRow,
  requested: readonly ActionSummary[],
  log: ExecutionLog,
  targets: ReadonlySet<string> | undefined,
): Promise<ActionSummary[]> {
  const byDigest = new Map<string, ActionSummary>();
  for (const summary of requested) byDigest.set(summary.action, summary);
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
      summary = { build: build.id, instance: log.instance, start, end, localId, ...describeLocalSpawn(spawn) };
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
