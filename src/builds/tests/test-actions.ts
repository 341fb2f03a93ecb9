import { type ActionSources, loadBuildActions } from '../history/build-actions.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import type { BuildRow } from '../tables.ts';
import type { ConfiguredTest } from './build-tests.ts';
import { isFailedResult, type TestOutcome } from './outcome.ts';

/*
 * Each shard of a test is an action, and its digest covers all of the test's inputs. So if two builds share one such
 * digest, they ran the same test. But for a test that writes no report, Bazel runs a second action that generates test.xml
 * from the log. That action has the same target and mnemonic, and its digest covers only the log and the exit code. It
 * would be false proof of a flake if a passing attempt's were recorded as failed, or a failing attempt's as passed.
 */

interface TestAction extends Pick<ActionSummary, 'start' | 'outcome' | 'output'> {
  /** The start of the digest's hash. */
  readonly hash: string;
  /** True if the execution log shows that this is the test itself. */
  readonly isLogged: boolean;
}

export type TestActions = ReadonlyMap<string, readonly TestAction[]>;

const HASH_LENGTH = 20;
const MAX_DIGESTS = 100;

/** Finds the actions that ran these tests, in the build's cache requests and its execution log. */
export async function loadTestActions(
  sources: ActionSources,
  build: BuildRow,
  options: { targets: ReadonlySet<string>; signal: AbortSignal },
): Promise<TestActions> {
  const { actions, log } = await loadBuildActions(sources, build, options);
  const byTarget = new Map<string, TestAction[]>();
  for (const { target, mnemonic, action, start, outcome, output, spawn, localId } of actions) {
    if (mnemonic !== 'TestRunner') continue;
    const paths = spawn === undefined ? undefined : log?.listOutputPaths(spawn);
    if (paths?.length === 1 && paths[0]?.endsWith('/test.xml')) continue;
    // Bazel computes no digest for a test that may not be cached. The log's hash of its command and inputs stands in.
    const hash = (action.split('/').at(-2) ?? localId)?.slice(0, HASH_LENGTH);
    if (!hash) continue;
    const found = byTarget.get(target) ?? [];
    found.push({ hash, start, outcome, output, isLogged: paths !== undefined });
    byTarget.set(target, found);
  }
  return byTarget;
}

/** Returns the digests with which the test is known to have had its outcome. */
export function selectTestDigests(
  allActions: TestActions,
  { label, mnemonic, runs }: ConfiguredTest,
  { outcome, isOnlyConfiguration }: { outcome: TestOutcome; isOnlyConfiguration: boolean },
): string[] {
  // If several of Bazel's configurations share this one's output directory, their actions cannot be told apart.
  if (new Set(runs.map(({ configuration }) => configuration)).size > 1) return [];
  const actions = (allActions.get(label) ?? [])
    .filter(({ output }) => isOnlyConfiguration || (mnemonic !== '' && output.includes(`/${mnemonic}/`)))
    .sort((a, b) => a.start - b.start);
  const ranShards = new Set(runs.filter(({ cached }) => !cached).map(({ run, shard }) => `${run} ${shard}`));
  // An action with no result is the test itself if no shard passed, or if the client stores the results that succeed.
  const trustsMisses =
    !runs.some(({ status }) => status === 'passed') ||
    actions.some((action) => action.outcome === 'ran') ||
    (actions.length === ranShards.size && actions.every((action) => action.outcome === 'missed'));
  const isOfFailedTest = (action: TestAction): boolean =>
    action.isLogged || action.outcome === 'failed' || (action.outcome === 'missed' && trustsMisses);
  const hasOnlyPasses = runs.every(({ status }) => status === 'passed');
  const isOfPassedTest = (action: TestAction): boolean => action.isLogged || hasOnlyPasses;
  const selected = actions.filter(isFailedResult(outcome) ? isOfFailedTest : isOfPassedTest);
  return [...new Set(selected.map(({ hash }) => hash))].slice(0, MAX_DIGESTS);
}
