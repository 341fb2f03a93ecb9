import { formatElapsed, formatPercent, pluralize } from '../explanation-text.ts';
import { TEST_MNEMONIC } from './action-identity.ts';
import {
  citeActions,
  describeBuildShare,
  describePathShare,
  type FindingInput,
  findOptionValue,
} from './finding-input.ts';
import { measureWork } from './time-parts.ts';
import type { CriticalPath, TimingFinding } from './views.ts';

/* Findings about what the actions of the critical path did: long commands, cache misses and transfers. */

/** One action is a finding if it takes this share of the critical path or, where that is not known, of the build. */
const DOMINANT_SHARE = 0.3;
/** Cache misses are a finding of their own only if the long actions among them leave this share unexplained. */
const MIN_OTHER_MISSES_SHARE = 0.2;

export function findActionFindings(input: FindingInput): TimingFinding[] {
  const { criticalPath: path } = input;
  const long = [true, false].flatMap((isTest) => describeLongAction(input, isTest) ?? []);
  return path ? [...long, ...describeMisses(input, path, long), ...describeTransfers(input, path)] : long;
}

function describeLongAction(input: FindingInput, isTest: boolean): TimingFinding | undefined {
  const { criticalPath: path, slowest, elapsedMs, profile } = input;
  const [action] = (path?.steps ?? slowest)
    .filter(({ mnemonic }) => (mnemonic === TEST_MNEMONIC) === isTest)
    .sort((a, b) => measureWork(b, profile !== undefined) - measureWork(a, profile !== undefined));
  const costMs = action ? measureWork(action, profile !== undefined) : 0;
  if (!action || costMs < DOMINANT_SHARE * (path?.durationMs ?? elapsedMs)) return undefined;
  const { target, mnemonic, description, output, cache, parts } = action;
  const name = target && mnemonic && !isTest ? `${target} (${mnemonic})` : target || description || output || mnemonic;
  const verb = profile || parts.remoteRun > 0 ? 'ran for' : 'took';
  const share = path
    ? `That is ${formatPercent(costMs, path.durationMs)} of the critical path's ${formatElapsed(path.durationMs)}.`
    : `${describeBuildShare(costMs, input)} Whether the build waited for it is not known.`;
  return {
    kind: isTest ? 'long-test' : 'long-action',
    title: `${isTest ? `The test ${name}` : name || 'One action'} ${verb} ${formatElapsed(costMs)}`,
    costMs,
    evidence: cache === 'miss' ? [share, 'It missed the cache.'] : [share],
    advice: isTest
      ? 'Split the test, or raise its shard_count so that its cases run side by side.'
      : 'Split the target so that its parts build side by side, or give it fewer inputs so that it runs less often.',
    actions: [{ ...action, costMs }],
  };
}

function describeMisses(
  { profile }: FindingInput,
  path: CriticalPath,
  long: readonly TimingFinding[],
): TimingFinding[] {
  const { count, runMs } = path.misses;
  const explainedMs = long.reduce((ms, { actions, costMs }) => (actions[0]?.cache === 'miss' ? ms + costMs : ms), 0);
  if (runMs - explainedMs <= MIN_OTHER_MISSES_SHARE * runMs) return [];
  const missed = path.steps.filter(({ cache }) => cache === 'miss');
  return [
    {
      kind: 'cache-misses',
      title: `${pluralize(count, 'cache miss', 'cache misses')} on the critical path ${profile ? 'ran for' : 'took'} ${formatElapsed(runMs)}`,
      costMs: runMs,
      evidence: [
        `That is ${formatPercent(runMs, path.durationMs)} of the critical path's ${formatElapsed(path.durationMs)}.`,
      ],
      advice: 'Check why they missed. If nothing that they use was meant to change, this time can be saved.',
      actions: citeActions(missed, (step) => measureWork(step, profile !== undefined)),
    },
  ];
}

function describeTransfers(input: FindingInput, path: CriticalPath): TimingFinding[] {
  const transfers = [
    [
      'downloads',
      'download',
      input.profile ? 'downloading outputs' : 'lookups and downloads',
      adviseOnDownloads(input),
    ],
    [
      'uploads',
      'upload',
      'uploading to the cache',
      'Look for large inputs and outputs among the cache requests. On a slow link, compress them with --remote_cache_compression. If they are small, the time went to round trips or to a busy client.',
    ],
    [
      'lookups',
      'lookup',
      'looking up results in the cache',
      'Compare this with the durations of the cache requests, which the server measured. If those are short, the time went to the network or to a busy client.',
    ],
    [
      'worker-transfers',
      'workerTransfer',
      "moving workers' inputs and outputs",
      'Give these actions fewer or smaller inputs and outputs, or put the workers closer to the cache.',
    ],
  ] as const;
  return transfers.map(([kind, part, activity, advice]) => ({
    kind,
    title: `${formatPercent(path.parts[part], path.durationMs)} of the critical path went to ${activity}`,
    costMs: path.parts[part],
    evidence: [describePathShare(path.parts[part], path.durationMs)],
    advice,
    actions: citeActions(path.steps, ({ parts }) => parts[part]),
  }));
}

function adviseOnDownloads(input: FindingInput): string {
  // Bazel downloaded every output by default before version 7.
  const fallback = /^bazel [0-6]\./.test(input.facts.tool ?? '') ? 'all' : 'toplevel';
  const mode = findOptionValue(input, 'remote_download_outputs') ?? fallback;
  if (mode === 'all')
    return 'Download only the outputs of the targets that you ask for, with --remote_download_toplevel.';
  return mode === 'minimal'
    ? 'Bazel downloads the inputs of local actions, so run those remotely, or use --remote_cache_compression.'
    : 'If this machine does not need the outputs, as in CI, use --remote_download_minimal. On a slow link, use --remote_cache_compression.';
}
